# yaml-language-server: $schema=../../docs/hookspan.schema.json
connections:
  slack:
    type: slack
    webhook_url: ${SLACK_WEBHOOK_URL}

sources:
  hello:                  # takes POST /hooks/hello
    type: webhook
    verify: none          # anyone may post; for a real sender, name its scheme and a secret

pipelines:
  greet:
    from: hello
    steps:
      - type: slack.post
        connection: slack
        text: "Received: {{data.message}}"

tests:                    # run by `hookspan test`
  - name: the message goes to Slack
    source: hello
    payload: {message: hello}
    expect:
      requests:
        - json: {text: "Received: hello"}
