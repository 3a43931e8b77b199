# yaml-language-server: $schema=../../docs/hookspan.schema.json
tests:
  - name: a new issue is posted and answered
    headers: {x-gitea-event: issues}
    payload:
      action: opened
      issue:
        title: Crash
        body: "**Always**, see [the log](https://example.com/log)"
        html_url: https://git.example.com/team/app/issues/7
        url: https://git.example.com/api/v1/repos/team/app/issues/7
    expect:
      requests:
        - json: {text: "*<https://git.example.com/team/app/issues/7|Crash>*\n*Always*, see <https://example.com/log|the log>"}
        - {connection: gitea, path: /api/v1/repos/team/app/issues/7/comments}
