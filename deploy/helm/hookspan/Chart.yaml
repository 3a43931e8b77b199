apiVersion: v2
name: hookspan
description: "An event bridge: webhooks and GraphQL subscriptions in, Slack and write-backs out"
type: application
version: 0.2.0
appVersion: "0.1.0"
keywords: [webhooks, graphql, slack, nats, rabbitmq]
