# yaml-language-server: $schema=../../docs/hookspan.schema.json
# Orders in a shop's NATS stream go to billing's RabbitMQ queue, and billing's invoices come back.
# Set-up: docs/other-brokers.md.

connections:
  shop: {type: nats, url: "${SHOP_NATS}"}
  billing: {type: amqp, url: "${BILLING_AMQP}"}

sources:
  orders: {type: nats.consume, connection: shop, stream: ORDERS, subject: orders.placed}
  invoices: {type: amqp.consume, connection: billing, queue: invoices}

pipelines:
  bill:
    from: orders
    steps:
      - {type: amqp.publish, connection: billing, routing_key: to-bill, json: {order: "{{data.id}}", total: "{{data.total}}"}}
  billed:
    from: invoices
    steps:
      - {type: nats.publish, connection: shop, subject: "orders.billed.{{data.order}}", json: "{{data}}"}
