# yaml-language-server: $schema=../../docs/hookspan.schema.json
# With no webhook at all: a tracker is polled for new tickets, a job runs each night, and a channel hears of
# each dead letter. Set-up: docs/sources.md, docs/slack.md.

connections:
  tracker: {type: http, url: "${TRACKER_URL}", token: "${TRACKER_TOKEN}"}
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}

sources:
  tickets: {type: poll, connection: tracker, path: /tickets, every: 1m, event: {id: "{{data.id}}"}}
  nightly: {type: schedule, cron: "30 2 * * *", zone: Europe/Paris}
  failures: {type: dead_letters}

pipelines:
  new-ticket:
    from: tickets
    steps: [{type: slack.post, connection: slack, channel: "#support", text: "New ticket: {{data.title}}"}]
  archive:
    from: nightly
    steps: [{type: http, connection: tracker, path: /archive, json: {before: "{{data.time}}"}}]
  tell-ops:
    from: failures
    steps:
      - type: slack.post
        connection: slack
        channel: "#ops"
        text: "{{data.pipeline}} failed: {{data.error}}\nTo try again: `hookspan dead replay {{data.id}}`"
