# One replica on RabbitMQ, with its state in SQLite on a volume of your own.
existingConfigMap: my-pipelines
secrets:
  env: [hookspan]
  files: [tracker]

bus:
  type: amqp
  urlFrom: {secret: rabbitmq-user, key: connection_string}
persistence:
  existingClaim: hookspan-state
