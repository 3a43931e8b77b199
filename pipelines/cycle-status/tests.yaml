# yaml-language-server: $schema=../../docs/hookspan.schema.json
tests:
  - name: a change of status is announced with the title
    pipeline: announce-status
    payload: &change {type: status.change, id: status-2, previousStatusId: status-1, docId: doc-1, productId: product-1}
    replies:
      - connection: cycle
        json: {data: {node: {title: Dark mode, doctype: {name: Feature}, status: {value: Shipped}}}}
    expect:
      requests:
        - {connection: cycle, json: {variables: {id: doc-1}}}
        - {connection: slack, json: {channel: "#product", text: "Feature *Dark mode* is now Shipped"}}

  - name: a doc that is gone makes a dead letter
    pipeline: announce-status
    payload: *change
    replies:
      - {connection: cycle, json: {data: {node: null}}}
    expect: {outcome: dead, error: no doc}
