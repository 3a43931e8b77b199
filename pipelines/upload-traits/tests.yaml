# yaml-language-server: $schema=../../docs/hookspan.schema.json
x-upload: &upload {workspaceId: 9D5UnzlRcvk8ujOgCK-J, elementId: 615e12bd90f5ca11cf8d951f, elementType: Image}

tests:
  - name: a finished upload gets its traits
    pipeline: tag-upload
    payload: {<<: *upload, ingestionState: complete_success}
    expect:
      requests:
        - path: /v3/graphql # reads the traits that it has
        - json:
            variables:
              id: 615e12bd90f5ca11cf8d951f
              input: {vocab: "https://example.com/review/", content: {status: new, kind: image}}

  - name: traits that are there already are not written again
    pipeline: tag-upload
    payload: {<<: *upload, ingestionState: complete_success}
    replies:
      - json:
          data:
            elements:
              - traits: {"https://example.com/review/status": new, "https://example.com/review/kind": image}
    expect:
      requests:
        - path: /v3/graphql

  - name: an upload in progress is left alone
    pipeline: tag-upload
    payload: {<<: *upload, ingestionState: processing}
    expect: {outcome: filtered}
