# yaml-language-server: $schema=../../docs/hookspan.schema.json
tests:
  - name: a new note makes a ticket, and its edit updates that ticket
    pipeline: note-to-ticket
    payloads:
      - {workspace_id: w1, event: {id: e1, type: CREATE_NOTE}, note: {id: n1, text: Ship}}
      - {workspace_id: w1, event: {id: e2, type: UPDATE_NOTE}, note: {id: n1, text: Ship it}}
    replies:
      - {method: POST, json: {id: 41}}
    expect:
      requests:
        - {method: POST, path: /tickets, json: {title: Ship}}
        - {method: PATCH, path: /tickets/41, json: {title: Ship it}}

  - name: an edit of a note that has no ticket makes one
    pipeline: note-to-ticket
    payload: {workspace_id: w1, event: {id: e3, type: UPDATE_NOTE}, note: {id: n1, text: Ship it now}}
    replies:
      - {method: POST, json: {id: 42}}
    expect:
      requests:
        - {method: POST, path: /tickets}
