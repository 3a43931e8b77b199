# yaml-language-server: $schema=../../docs/hookspan.schema.json
# A new GitHub issue becomes a shape in a Bluescape workspace, with traits that lead back to it.
# Set-up: docs/github.md, docs/bluescape.md.

connections:
  bluescape: {type: bluescape, token: "${BLUESCAPE_TOKEN}"}

sources:
  repo: {type: webhook, verify: github, secret: "${GITHUB_SECRET}"}

pipelines:
  issue-to-shape:
    from: repo
    types: [issues.opened]
    steps:
      - type: graphql
        connection: bluescape
        query: |
          mutation($workspaceId: String!, $text: String!, $traits: TraitInput) {
            createShape(workspaceId: $workspaceId, input: {
              kind: Ellipse, text: $text, traits: $traits
              style: {width: 2000, height: 2000}, transform: {x: 0, y: 0}
            }) { id }
          }
        variables:
          workspaceId: ${WORKSPACE_ID}
          text: "#{{data.issue.number}} {{data.issue.title}}"
          traits:
            vocab: https://example.com/github/
            content: {number: "{{data.issue.number}}", url: "{{data.issue.html_url}}"}
