# yaml-language-server: $schema=../../docs/hookspan.schema.json
tests:
  - name: an order goes to billing
    source: orders
    payload: {id: A7, total: 12.5}
    expect:
      requests: [{connection: billing, method: PUBLISH, path: /to-bill, json: {order: A7, total: 12.5}}]

  - name: an invoice cannot choose another subject
    source: invoices
    payload: {order: "A7.>"}
    expect:
      requests: [{connection: shop, path: /orders.billed.A7__}]
