# yaml-language-server: $schema=../../docs/hookspan.schema.json
# An upload to a Bluescape workspace gets its traits. An element refuses changes until its upload
# reaches complete_success. Set-up: docs/bluescape.md.

connections:
  bluescape: {type: bluescape, token: "${BLUESCAPE_TOKEN}"}

sources:
  uploads:
    type: graphql.subscription
    connection: bluescape
    variables: {workspaceId: "${WORKSPACE_ID}"}
    query: |
      subscription($workspaceId: String!) {
        commands(workspaceId: $workspaceId) {
          ... on UploadAssetCommand { workspaceId elementId elementType ingestionState }
        }
      }
    event: {type: "upload.{{data.ingestionState}}", subject: "{{data.elementId}}"}

pipelines:
  tag-upload:
    from: uploads
    types: [upload.complete_success]
    steps:
      - type: bluescape.write_traits
        connection: bluescape
        workspace: "{{data.workspaceId}}"
        element: "{{data.elementId}}"
        vocab: https://example.com/review/
        traits: {status: new, kind: "{{lower data.elementType}}"}
