//! The step types of hookspan: Slack, Bluescape, Cycle, HTTP, GraphQL and log.
