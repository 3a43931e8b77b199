# Three replicas on RabbitMQ, with their state in PostgreSQL.
existingConfigMap: my-pipelines
secrets:
  env: [hookspan]
  files: [tracker]

replicaCount: 3
bus:
  type: amqp
  url: amqp://hookspan:$(RABBIT_PASSWORD)@rabbitmq:5672
state:
  type: postgres
  urlFrom: {secret: postgres-app, key: uri}

extraArgs: [--max-body, 8388608]
nodeSelector: {kubernetes.io/os: linux}
tolerations:
  - {key: dedicated, operator: Exists}
