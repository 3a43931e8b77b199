//! The durable buses of hookspan: embedded, NATS JetStream and AMQP.
