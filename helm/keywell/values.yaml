# Build the image from the Dockerfile, and push it where your cluster can pull it.
image:
  repository: keywell
  tag: ""  # The chart's appVersion if empty.
  digest: ""  # Such as sha256:…, to pin it.
  pullPolicy: IfNotPresent
  pullSecrets: []  # Or imagePullSecrets, at the top.

nameOverride: ""
# The name of the workload and the Service. It is cut to 45 characters.
fullnameOverride: ""

# Flags of `keywell serve`, without their dashes: see docs/configuration.md. With `scylla-nodes` the
# chart makes a Deployment. Without, it makes a StatefulSet of one replica on the embedded store.
settings:
  server-name: localhost
  log-format: json
  # On ScyllaDB, drain-delay defaults to 10s, grpc-max-connection-age to 10m,
  # http-max-connection-age to 1m, and peer-port to 8473.

# The flags that name a file, each with a key of an existing Secret. ScyllaDB needs `registration`;
# the embedded store generates one if there is none. For example:
#   registration: {name: bridge-registration, key: registration.yaml}
#   worker-token-file: {name: bridge-workers, key: token}
#   scylla-password-file: {name: scylla-credentials, key: password}
secrets: {}

replicas: 1  # Or replicaCount.
# "[::]" on IPv6.
bindAddress: 0.0.0.0
# Above drain-delay plus twice drain-timeout.
terminationGracePeriodSeconds: 60

resources:
  requests: {cpu: 500m, memory: 512Mi}
  limits: {memory: 2Gi}

# Of the pods that migrate, test, back up and make load. A move has those of a replica.
jobResources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 1Gi}

# The embedded store's volume.
persistence:
  size: 10Gi
  storageClass: ""
  # Use this PersistentVolumeClaim, instead of making one.
  existingClaim: ""
  # Serve from this folder of it, after a restore: see docs/backup.md.
  folder: ""

# A CronJob that backs the embedded store up: see docs/backup.md.
backup:
  enabled: false
  # A PersistentVolumeClaim of your own, so that backups outlive the release.
  existingClaim: ""
  schedule: 0 3 * * *
  keep: 7
  # For a restore: the replica gets the backups too, in /var/backups/keywell.
  mountInReplica: false
  # As `secrets`, for grpc-ca-file, grpc-cert-file and grpc-key-file.
  secrets: {}

# A Job that moves the release's stopped embedded store to settings.scylla-nodes: see docs/moving.md.
move:
  enabled: false

# The next four apply only on ScyllaDB.
migration:
  enabled: true
  # For a new keyspace. 0 means 3. Set it if a datacenter has fewer nodes.
  replicationFactor: 0
  # Let the migration split the logs into settings.log-shards, which can't be undone.
  changeLogShards: false
autoscaling:
  enabled: false
  minReplicas: 3
  maxReplicas: 12
  cpuPercent: 60  # Or targetCPUUtilizationPercentage. targetMemoryUtilizationPercentage adds memory.
disruptionBudget:
  enabled: true
  maxUnavailable: 1
# Node labels. A node that lacks one of them is left out of all spreading.
spreadOver: [kubernetes.io/hostname]
# Takes the place of spreadOver.
topologySpreadConstraints: []

service:
  type: ClusterIP
  port: 8470  # For HTTP.
  annotations: {}

# Ways to the HTTP port from outside the cluster.
ingress:
  enabled: false
  className: ""
  annotations: {}
  hosts: []  # Such as {host: keywell.example.org}. `paths` defaults to all.
  tls: []
httpRoute:
  enabled: false
  annotations: {}
  parentRefs: []
  hostnames: []
  rules: []  # Each gets the Service as its backend. With none, all paths go there.

serviceAccount:
  # The migration Job runs before this account is made, so it then uses the namespace's default.
  create: false
  name: ""
  annotations: {}
  # keywell never calls the Kubernetes API.
  automount: false

# Who may reach each port, as NetworkPolicy peers. The release's own pods always may.
networkPolicy:
  enabled: false
  httpFrom: [{podSelector: {}}]
  grpcFrom: [{podSelector: {}}]
  adminFrom: [{namespaceSelector: {}}]
  # Egress rules, beside those for DNS and for the other replicas. With none, egress is open.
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

# For every pod. Set a field to null to leave it out, as OpenShift needs for the three IDs.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
commonLabels: {}
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
priorityClassName: ""
hostAliases: []
dnsConfig: {}
extraVolumes: []  # Or volumes.
extraVolumeMounts: []  # Or volumeMounts.

# For the replicas, the migration and the backup.
extraEnv: []
extraEnvFrom: []

# For the replicas only. A probe's fields go over those of the chart's own.
affinity: {}
extraArgs: []
initContainers: []
extraContainers: []
startupProbe: {}
livenessProbe: {}
readinessProbe: {}
