# yaml-language-server: $schema=../../docs/hookspan.schema.json
# A Bluescape note gets a ticket unless it has one, and later edits update that ticket. Set-up: docs/bluescape.md.

connections:
  tracker: {type: http, url: "https://tracker.example.com", token: "${TRACKER_TOKEN}"}
sources:
  board: {type: bluescape.listener, secret: "${BOARD_SECRET}"}

pipelines:
  # A note's events run one at a time, so no two of them can both find it without a ticket.
  note-to-ticket:
    from: board
    types: [note.create, note.update]
    when: has(data.note.text)
    steps:
      - {id: known, type: store.get, key: &key "ticket/{{event.workspace}}/{{event.subject}}"}
      - id: made
        when: "!steps.known.found"
        type: http
        connection: tracker
        path: /tickets
        json: {title: "{{data.note.text}}"}
      - {when: "!steps.known.found", type: store.set, key: *key, value: "{{steps.made.body.id}}"}
      - when: steps.known.found
        type: http
        connection: tracker
        method: PATCH
        path: "/tickets/{{steps.known.value}}"
        json: {title: "{{data.note.text}}"}
