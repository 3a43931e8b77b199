//! The state stores of hookspan (SQLite, NATS KV, PostgreSQL) and the leases built on them.
