//! Webhook ingress, GraphQL subscriptions and provider registration for hookspan.
