# yaml-language-server: $schema=../../docs/hookspan.schema.json
# A new document is sent to every member of its Bluescape workspace, by Slack direct message.
# It uses a v2 listener, so run it with --public-url. Set-up: docs/bluescape.md, docs/slack.md.

connections:
  bluescape: {type: bluescape, api: v2, token: "${BLUESCAPE_TOKEN}"}
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}

sources:
  board:
    type: bluescape.listener
    secret: ${BOARD_SECRET}
    register: {connection: bluescape, workspace: "${WORKSPACE_ID}", events: [DOCUMENT_CREATE]}

pipelines:
  share-document:
    from: board
    types: [document.create]
    steps:
      - id: workspace
        type: bluescape.members
        connection: bluescape
        workspace: "{{event.workspace}}"
      - type: slack.post
        for_each: steps.workspace.members
        connection: slack
        email: "{{item.email}}"
        text: >-
          Hello {{default item.first_name "there"}}, {{default data.document.title "a new document"}}
          is now in <https://client.apps.us.bluescape.com/{{event.workspace}}|your workspace>.
