# yaml-language-server: $schema=../../docs/hookspan.schema.json
# A new image in a Bluescape workspace is announced in Slack. Set-up: docs/bluescape.md, docs/slack.md.

connections:
  bluescape: {type: bluescape, token: "${BLUESCAPE_TOKEN}"}
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}

sources:
  board:
    type: graphql.subscription
    connection: bluescape
    variables: {workspaceId: "${WORKSPACE_ID}"}
    query: |
      subscription($workspaceId: String!) {
        commands(workspaceId: $workspaceId) {
          ... on CreateElementCommand { element { id type: __typename } }
        }
      }

pipelines:
  announce-image:
    from: board
    when: data.element.type == "Image"
    steps:
      - type: slack.post
        connection: slack
        channel: "#design"
        text: "New image in <https://client.apps.us.bluescape.com/${WORKSPACE_ID}|the workspace>"
