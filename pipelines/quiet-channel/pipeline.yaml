# yaml-language-server: $schema=../../docs/hookspan.schema.json
# Three ways to keep a busy Bluescape workspace from flooding Slack: debounce, thread_key and digest.
# Set-up: docs/bluescape.md, docs/slack.md.

connections:
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}

sources:
  board: {type: bluescape.listener, secret: "${BOARD_SECRET}"}

pipelines:
  # Typing in a note sends many updates. Only the last of a burst is posted, in that note's own thread.
  note-edits:
    from: board
    types: [note.update]
    debounce: 5s
    steps:
      - type: slack.post
        connection: slack
        channel: "#design"
        thread_key: "{{event.subject}}"
        text: 'A note now says: {{default data.note.text "nothing"}}'

  # New notes are gathered into one message for each workspace.
  new-notes:
    from: board
    types: [note.create]
    digest: {every: 10m, max: 20, by: "{{event.workspace}}"}
    steps:
      - type: slack.post
        connection: slack
        channel: "#design"
        text: |-
          New notes: {{len events}}
          {{#each events}}
          • {{truncate (default data.note.text "(empty)") 80}}
          {{/each}}
