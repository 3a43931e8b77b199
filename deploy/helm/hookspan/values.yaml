# The defaults run one replica on the embedded bus, with a volume. docs/kubernetes.md has examples.
# Wherever a value reads `{}  # {secret, key}`, it names one key of an existing Secret.

image:
  # No image is published. Build deploy/Dockerfile, and push it to a registry that your cluster reads.
  repository: hookspan
  tag: ""  # the chart's appVersion
  digest: ""  # takes the place of the tag
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Pipeline files by name, each as text: a `|` block, or `--set-file pipelines.NAME=FILE`. Helm never
# evaluates them, and an edit applies without a restart. With none, a starter logs what it is sent.
pipelines: {}
# A ConfigMap of your own with the *.yaml files, in place of `pipelines`.
existingConfigMap: ""

# Existing Secrets, by name, for the pipeline files.
secrets:
  env: []  # each key is a variable: ${KEY}. A change needs a restart.
  files: []  # each key is a file: ${file:/run/secrets/NAME/KEY}. A change reloads.
# More variables, as in a container's `env` and `envFrom`.
env: []
envFrom: []

# Jobs that fail an install, an upgrade or a rollback before it changes anything.
check:
  enabled: true  # false runs no Job at all
  pipelines: true  # false leaves out `hookspan check`, and keeps the Job that watches over movedFrom
  # Whether an unset variable or a missing file is a mistake. With null it is, if the chart can see
  # that all the pod's Secrets and ConfigMaps are ready for the check.
  strict: null
  timeoutSeconds: 240
  # These three also apply to the pod of `helm test`.
  resources: {}  # empty takes `resources`
  podLabels: {}
  podAnnotations: {}
test:
  timeoutSeconds: 60  # how long `helm test` waits for a sound bridge

# Without a token, the console and the API answer only `kubectl port-forward` and `kubectl exec`.
adminToken: {}  # {secret, key}
# Encrypts the stored OAuth tokens.
stateKey: {}  # {secret, key}
# Where providers reach /hooks, for `register:`. It defaults to the Ingress's host.
publicUrl: ""

bus:
  type: embedded  # or nats, amqp
  # $(NAME) in it is filled from `secrets.env` or `env`: amqp://hookspan:$(RABBIT_PASSWORD)@rabbitmq
  url: ""
  urlFrom: {}  # {secret, key}, in place of url
  # The prefix of streams, queues and state; it defaults to the release's name. Releases that share
  # a broker need different ones.
  namespace: ""
  domain: ""  # the JetStream domain, as when the server is a leaf node
  replicas: null  # how many servers of the broker's cluster keep each event
  maxSize: ""  # the bus refuses events beyond it; the default is 10GiB
  ca: {}  # {secret, key}: a private CA
  cert: {}  # {secret, key}: a client certificate
  certKey: {}  # {secret, key}: its key
  credentials: {}  # {secret, key}: a NATS credentials file, or an nkey seed

state:
  # sqlite, nats or postgres. It defaults to the bus's NATS server, else to sqlite.
  type: ""
  url: ""
  urlFrom: {}  # {secret, key}, in place of url
  ca: {}  # {secret, key}
  cert: {}  # {secret, key}
  certKey: {}  # {secret, key}

# A change of bus, state store, server, namespace, domain or volume is refused, since the events would
# stay behind. The refusal says how to move them, and what to set this to afterwards.
movedFrom: ""

# The volume of the embedded bus and of SQLite state. It is kept when the release is uninstalled.
persistence:
  size: 16Gi
  storageClass: ""  # the cluster's default
  accessMode: ReadWriteOnce  # or ReadWriteOncePod
  existingClaim: ""
  labels: {}
  annotations: {}

# More than 1, autoscaling and the disruption budget need a broker and state that is not SQLite.
replicaCount: 1
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 5
  targetCPUUtilizationPercentage: 70
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow  # with IfHealthyBudget, pods that are not ready can block a drain

# A stopping pod fails its readiness probe and serves on for delaySeconds, while the cluster stops
# sending to it. Then it has timeoutSeconds to finish. The grace period covers both.
drain:
  delaySeconds: 5
  timeoutSeconds: 25

log:
  format: json  # or text
  level: info
# More flags of `hookspan run`: [--max-body, 20MiB]
extraArgs: []

listen:
  address: 0.0.0.0  # "::" on an IPv6 cluster
  hooksPort: 8080
  adminPort: 8081

# The Service for /hooks. The admin port has a headless one, NAME-admin, which is never public.
service:
  type: ClusterIP
  port: 80
  nodePort: null
  externalTrafficPolicy: ""
  loadBalancerClass: ""
  loadBalancerIP: ""
  loadBalancerSourceRanges: []
  labels: {}
  annotations: {}

# Routes /hooks and nothing else.
ingress:
  enabled: false
  className: ""
  host: ""
  tlsSecret: ""
  annotations: {}

networkPolicy:
  enabled: false
  hooksFrom: []  # NetworkPolicy peers; empty lets in everyone
  adminFrom: []  # such as Prometheus; empty lets in nobody
  egress: []  # NetworkPolicy rules; empty allows all, and with any, DNS stays allowed

# These two need the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  # The rules cover every hookspan that Prometheus scrapes, so one release needs to carry them.
  enabled: false
  labels: {}
  without: []  # names of alerts to leave out
# A ConfigMap for Grafana's sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}

resources:
  requests: {cpu: 100m, memory: 64Mi}
  limits: {memory: 512Mi}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Otherwise each start would open the stored tokens to the group.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

serviceAccount:
  create: false
  name: ""  # with `create`, it defaults to the workload's name
  automount: false  # hookspan has no use for the token, but a sidecar may
  labels: {}
  annotations: {}
serviceAccountName: ""  # the same as serviceAccount.name

# On every object and pod, and in no selector.
commonLabels: {}
commonAnnotations: {}

# Passed to the pod as they are.
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []  # empty prefers one replica a node
initContainers: []
extraContainers: []
extraVolumes: []
extraVolumeMounts: []

nameOverride: ""
fullnameOverride: ""
