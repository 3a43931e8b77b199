//! An event bridge: webhooks and GraphQL subscriptions in, Slack and write-backs out.

fn main() {}
