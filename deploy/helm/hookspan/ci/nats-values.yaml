# Autoscaled replicas on a NATS cluster with TLS, closed off and monitored.
existingConfigMap: my-pipelines
secrets:
  env: [hookspan]
  files: [tracker]
adminToken: {secret: hookspan-admin, key: token}
stateKey: {secret: hookspan-admin, key: state-key}

bus:
  type: nats
  url: tls://nats-0.nats:4222,tls://nats-1.nats:4222,tls://nats-2.nats:4222
  replicas: 3
  ca: {secret: nats-client, key: ca.crt}
  cert: {secret: nats-client, key: tls.crt}
  certKey: {secret: nats-client, key: tls.key}
autoscaling:
  enabled: true

networkPolicy:
  enabled: true
  hooksFrom:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: ingress}}
  adminFrom:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
  egress:
    - ports: [{port: 443}, {port: 4222}]
serviceMonitor:
  enabled: true
  labels: {release: prometheus}
prometheusRule:
  enabled: true
  labels: {release: prometheus}
dashboard:
  enabled: true
