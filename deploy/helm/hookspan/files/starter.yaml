# Runs until the release is given pipelines of its own. It checks no signature, and only logs.
sources:
  hello:
    type: webhook
    verify: none

pipelines:
  hello:
    from: hello
    steps:
      - type: log
        message: "Received {{data}}"
