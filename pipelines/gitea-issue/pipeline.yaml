# yaml-language-server: $schema=../../docs/hookspan.schema.json
# A new Gitea issue reaches Slack with its Markdown readable, and gets a comment back.
# Set-up: docs/webhooks.md, docs/slack.md. GITEA_URL is the address that people open, such as https://git.example.com.

connections:
  gitea: {type: http, url: "${GITEA_URL}", token: "${GITEA_TOKEN}"}
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}

sources:
  repo: {type: webhook, verify: gitea, secret: "${GITEA_SECRET}"}

pipelines:
  new-issue:
    from: repo
    types: [issues.opened]
    steps:
      - type: slack.post
        connection: slack
        channel: "#issues"
        text: "*<{{data.issue.html_url}}|{{data.issue.title}}>*\n{{mrkdwn data.issue.body}}"
      - type: http
        connection: gitea
        url: "{{data.issue.url}}/comments"
        json: {body: "Thank you. The team has been told in #issues."}
