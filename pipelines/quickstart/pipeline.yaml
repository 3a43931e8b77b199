# yaml-language-server: $schema=../../docs/hookspan.schema.json
sources:
  hello:                  # takes POST /hooks/hello
    type: webhook
    verify: none          # anyone may post; for a real sender, name its scheme and a secret

pipelines:
  greet:
    from: hello
    steps:
      - type: log
        message: "Received: {{data.message}}"
      # To tell Slack too, set SLACK_WEBHOOK_URL to an incoming webhook, and uncomment these lines:
      # - type: slack.post
      #   connection: slack
      #   text: "Received: {{data.message}}"

# connections:
#   slack:
#     type: slack
#     webhook_url: ${SLACK_WEBHOOK_URL}

tests:                    # run by `hookspan test`
  - name: the message is logged
    source: hello
    payload: {message: hello}
    expect:
      logs: ["Received: hello"]
