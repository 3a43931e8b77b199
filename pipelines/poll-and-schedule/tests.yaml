# yaml-language-server: $schema=../../docs/hookspan.schema.json
tests:
  - name: a new ticket is announced
    source: tickets
    payload: {id: 7, title: Cannot log in}
    expect:
      requests: [{json: {channel: "#support", text: "New ticket: Cannot log in"}}]

  - name: a tick runs the job
    source: nightly
    payload: {time: "2026-03-02T01:30:00.000Z"}
    expect:
      requests: [{path: /archive, json: {before: "2026-03-02T01:30:00.000Z"}}]

  - name: a dead letter is told of
    source: failures
    payload: {pipeline: archive, step: "1", error: HTTP 403, id: 4f2a}
    expect:
      requests: [{json: {channel: "#ops", text: "archive failed: HTTP 403\nTo try again: `hookspan dead replay 4f2a`"}}]
