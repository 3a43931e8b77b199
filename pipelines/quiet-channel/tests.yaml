# yaml-language-server: $schema=../../docs/hookspan.schema.json
tests:
  - name: a burst of edits is one message
    pipeline: note-edits
    payloads:
      - {workspace_id: w1, event: {id: e1, type: UPDATE_NOTE}, note: {id: n1, text: Shi}}
      - {workspace_id: w1, event: {id: e2, type: UPDATE_NOTE}, note: {id: n1, text: Ship it}}
    expect:
      outcome: [merged, delivered]
      requests:
        - json: {text: "A note now says: Ship it"}

  - name: new notes are listed together
    pipeline: new-notes
    payloads:
      - {workspace_id: w1, event: {id: e1, type: CREATE_NOTE}, note: {id: n1, text: Budget}}
      - {workspace_id: w1, event: {id: e2, type: CREATE_NOTE}, note: {id: n2, text: ""}}
    expect:
      requests:
        - json: {text: "New notes: 2\n• Budget\n• (empty)\n"}
