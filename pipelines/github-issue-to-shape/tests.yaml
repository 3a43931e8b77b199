# yaml-language-server: $schema=../../docs/hookspan.schema.json
x-issue: &issue {number: 7, title: 'The "Save" button is gone', html_url: "https://github.com/example/app/issues/7"}

tests:
  - name: a new issue becomes a shape with traits
    pipeline: issue-to-shape
    headers: {x-github-event: issues}
    payload: {action: opened, issue: *issue}
    expect:
      requests:
        - path: /v3/graphql
          json:
            variables:
              text: '#7 The "Save" button is gone'
              traits:
                content: {number: 7, url: "https://github.com/example/app/issues/7"}

  - name: a closed issue does not
    pipeline: issue-to-shape
    headers: {x-github-event: issues}
    payload: {action: closed, issue: *issue}
    expect: {outcome: filtered}
