# yaml-language-server: $schema=../../docs/hookspan.schema.json
x-issue: &issue {title: Q&A is slow, html_url: "https://github.com/example/web/issues/7", body: "It takes **ages**"}

tests:
  - name: a new issue goes to its team's channel
    pipeline: opened
    headers: {x-github-event: issues}
    payload: {action: opened, repository: {name: web}, issue: *issue}
    expect:
      requests:
        - json:
            channel: "#web"
            text: "New: *<https://github.com/example/web/issues/7|Q&amp;A is slow>* in web\nIt takes *ages*"

  - name: a repository that is not in the table goes to triage
    pipeline: closed
    headers: {x-github-event: issues}
    payload: {action: closed, repository: {name: docs}, issue: *issue}
    expect:
      requests:
        - json: {channel: "#triage", text: "Closed: *<https://github.com/example/web/issues/7|Q&amp;A is slow>* in docs"}
