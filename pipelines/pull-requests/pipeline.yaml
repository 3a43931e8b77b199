# yaml-language-server: $schema=../../docs/hookspan.schema.json
# A morning digest of merged pull requests, and a reminder of one that nobody reviews. Set-up: docs/github.md.

connections:
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}

sources:
  repo: {type: webhook, verify: github, secret: "${GITHUB_SECRET}"}

pipelines:
  merged:
    from: repo
    types: [pull_request.closed]
    when: data.pull_request.merged
    digest: {cron: "0 9 * * *", zone: Europe/Paris}
    steps:
      - {type: slack.post, connection: slack, channel: "#dev", text: "Merged:{{#each events}}\n• {{data.pull_request.title}}{{/each}}"}

  # Only a pull request's last event runs, so a review or a closing within two hours takes the place of its opening.
  unreviewed:
    from: repo
    types: [pull_request.opened, pull_request.ready_for_review, pull_request.closed, pull_request_review.submitted]
    order_by: "{{data.pull_request.html_url}}"
    debounce: 2h
    steps:
      - type: slack.post
        when: data.action in ["opened", "ready_for_review"] && !data.pull_request.draft
        connection: slack
        channel: "#dev"
        text: "<{{data.pull_request.html_url}}|{{data.pull_request.title}}> has waited two hours for a review."
