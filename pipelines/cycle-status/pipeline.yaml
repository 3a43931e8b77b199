# yaml-language-server: $schema=../../docs/hookspan.schema.json
# A Cycle doc's change of status reaches Slack, with the doc's title. Set-up: docs/cycle.md, docs/slack.md.

connections:
  cycle: {type: cycle, token: "${CYCLE_TOKEN}"}
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}

sources:
  roadmap: {type: cycle.webhook, secret: "${CYCLE_SECRET}"}

pipelines:
  announce-status:
    from: roadmap
    types: [status.change]
    steps:
      - id: doc
        type: cycle.doc
        connection: cycle
        doc: "{{data.docId}}"
      - type: slack.post
        connection: slack
        channel: "#product"
        text: "{{steps.doc.doctype}} *{{steps.doc.title}}* is now {{steps.doc.status}}"
