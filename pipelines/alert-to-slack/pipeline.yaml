# yaml-language-server: $schema=../../docs/hookspan.schema.json
# An Alertmanager alert is red, and turns green in place. A later firing is a new message. Set-up: docs/slack.md.

connections:
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}

sources:
  alerts:
    type: webhook
    verify: token
    secret: ${ALERTMANAGER_TOKEN}
    split: data.alerts
    event:
      id: "{{data.fingerprint}}-{{data.startsAt}}-{{data.status}}"
      type: "alert.{{data.status}}"
      subject: "{{data.fingerprint}}"

pipelines:
  show-alert:
    from: alerts
    steps:
      - type: slack.post
        connection: slack
        channel: "#alerts"
        # Each firing of an alert has the same fingerprint, and its own start.
        thread_key: "{{data.fingerprint}}-{{data.startsAt}}"
        existing: update
        color: '{{#if (eq data.status "firing")}}danger{{else}}good{{/if}}'
        text: '*{{data.labels.alertname}}* is {{data.status}}. {{default data.annotations.summary ""}}'
