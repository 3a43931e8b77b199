# yaml-language-server: $schema=../../docs/hookspan.schema.json
x-alert: &alert
  fingerprint: c4f1
  startsAt: "2026-03-01T08:00:00Z"
  labels: {alertname: DiskFull}
  annotations: {summary: db1 has 2% left}

tests:
  - name: an alert is red, turns green in place, and fires again as a new message
    payloads:
      - alerts: [{<<: *alert, status: firing}]
      - alerts: [{<<: *alert, status: resolved}]
      - alerts: [{<<: *alert, status: firing, startsAt: "2026-03-01T11:30:00Z"}]
    expect:
      requests:
        - {path: /chat.postMessage, json: {attachments: [{color: danger, text: "*DiskFull* is firing. db1 has 2% left"}]}}
        - {path: /chat.update, json: {attachments: [{color: good, text: "*DiskFull* is resolved. db1 has 2% left"}]}}
        - {path: /chat.postMessage, json: {attachments: [{color: danger}]}}
