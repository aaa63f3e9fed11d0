# Build the image from the Dockerfile, and push it where your cluster can pull it.
image:
  repository: keywell
  tag: ""  # The chart's appVersion if empty.
  pullPolicy: IfNotPresent
  pullSecrets: []

# Flags of `keywell serve`, without their dashes: see docs/configuration.md. With `scylla-nodes` the
# chart makes a Deployment. Without, it makes a StatefulSet of one replica on the embedded store.
settings:
  server-name: localhost
  log-format: json
  # On ScyllaDB, drain-delay defaults to 10s, and grpc-max-connection-age to 10m.

# The flags that name a file, each with a key of an existing Secret. ScyllaDB needs `registration`;
# the embedded store generates one if there is none. For example:
#   registration: {name: bridge-registration, key: registration.yaml}
#   scylla-password-file: {name: scylla-credentials, key: password}
secrets: {}

replicas: 1
# "[::]" on IPv6.
bindAddress: 0.0.0.0
# Above drain-delay plus twice drain-timeout.
terminationGracePeriodSeconds: 60

resources:
  requests: {cpu: 500m, memory: 512Mi}
  limits: {memory: 2Gi}

# The embedded store's volume.
persistence:
  size: 10Gi
  storageClass: ""
  # Serve from this folder of it, after a restore: see docs/backup.md.
  folder: ""

# The next four apply only on ScyllaDB.
migration:
  enabled: true
  # For a new keyspace. 0 means 3, or every node if there are fewer.
  replicationFactor: 0
autoscaling:
  enabled: false
  minReplicas: 3
  maxReplicas: 12
  cpuPercent: 60
disruptionBudget:
  enabled: true
  maxUnavailable: 1
# Node labels. A node that lacks one of them is left out of all spreading.
spreadOver: [kubernetes.io/hostname]

service:
  type: ClusterIP
  annotations: {}

# Who may reach each port, as NetworkPolicy peers. The release's own pods always may.
networkPolicy:
  enabled: false
  httpFrom: [{podSelector: {}}]
  grpcFrom: [{podSelector: {}}]
  adminFrom: [{namespaceSelector: {}}]
  # Egress rules, beside one for DNS. With none, egress is open.
  egress: []

# The first two need the Prometheus operator, and the third Grafana's sidecar.
monitoring:
  serviceMonitor: false
  # With serviceMonitor they watch this release alone; without it, every keywell that is scraped.
  alerts: false
  dashboard: false
  # Whatever your Prometheus selects them by, such as `release: kube-prometheus-stack`.
  labels: {}

# A Job that runs keywell-loadtest against the release, and removes its users afterwards. While it is
# enabled, every upgrade runs it again.
loadtest:
  enabled: false
  # Its users must be in the registration's namespace: see docs/load-testing.md.
  args: [room-join, --user-prefix=_bridge_loadtest_]
  # As `secrets`, for ca-file, cert-file and key-file.
  secrets: {}

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
# For the replicas only.
affinity: {}
