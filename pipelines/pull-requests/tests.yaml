# yaml-language-server: $schema=../../docs/hookspan.schema.json
x-pull: &pull {html_url: "https://github.com/example/app/pull/7", title: Faster search, draft: false}

tests:
  - name: merged pull requests are listed together
    pipeline: merged
    headers: {x-github-event: pull_request}
    payloads:
      - {action: closed, pull_request: {title: Faster search, merged: true}}
      - {action: closed, pull_request: {title: Abandoned, merged: false}}
      - {action: closed, pull_request: {title: New logo, merged: true}}
    expect:
      requests:
        - json: {text: "Merged:\n• Faster search\n• New logo"}

  - name: a pull request that nothing follows gets a reminder
    pipeline: unreviewed
    headers: {x-github-event: pull_request}
    payload: {action: opened, pull_request: *pull}
    expect:
      requests:
        - json: {text: "<https://github.com/example/app/pull/7|Faster search> has waited two hours for a review."}

  - name: one that is closed in time gets none
    pipeline: unreviewed
    headers: {x-github-event: pull_request}
    payloads:
      - {action: opened, pull_request: *pull}
      - {action: closed, pull_request: *pull}
    expect: {outcome: [merged, delivered], requests: []}
