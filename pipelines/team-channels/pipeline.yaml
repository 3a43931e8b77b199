# yaml-language-server: $schema=../../docs/hookspan.schema.json
# A table of teams chooses the Slack channel, and two pipelines share one card. Set-up: docs/github.md, docs/slack.md.

constants:
  channels: {payments: "#pay", web: "#web"}    # by repository
templates:
  channel: '{{default (lookup constants.channels data.repository.name) "#triage"}}'
  card: "*<{{data.issue.html_url}}|{{data.issue.title}}>* in {{data.repository.name}}"

connections:
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}
sources:
  repo: {type: webhook, verify: github, secret: "${GITHUB_SECRET}"}

pipelines:
  opened:
    from: repo
    types: [issues.opened]
    steps:
      - type: slack.post
        connection: slack
        channel: "{{> channel}}"
        text: "New: {{> card}}\n{{truncate (mrkdwn data.issue.body) 500}}"
  closed:
    from: repo
    types: [issues.closed]
    steps:
      - {type: slack.post, connection: slack, channel: "{{> channel}}", text: "Closed: {{> card}}"}
