# Values for a ScyllaCluster named `scylla` in the namespace `scylla`, with the datacenter `dc1`,
# three racks, and password authentication. scylla-operator names its Service <cluster>-client.
# Make the role first. It is granted the keyspace that it creates:
#
#   CREATE ROLE keywell WITH LOGIN = true AND PASSWORD = '...';
#   GRANT CREATE ON ALL KEYSPACES TO keywell;
#   GRANT SELECT ON system.cluster_status TO keywell;
#
#   kubectl create secret generic bridge-registration --from-file=registration.yaml
#   kubectl create secret generic scylla-credentials --from-file=password
#   helm install keywell helm/keywell -f helm/examples/scylla-operator.yaml --wait
image:
  repository: registry.example.org/keywell

settings:
  server-name: example.org
  homeserver-url: http://synapse:8008
  bridge-url: http://bridge:29318
  scylla-nodes: [scylla-client.scylla.svc:9042]
  scylla-datacenter: dc1
  scylla-username: keywell

secrets:
  registration: {name: bridge-registration, key: registration.yaml}
  scylla-password-file: {name: scylla-credentials, key: password}

spreadOver: [topology.kubernetes.io/zone, kubernetes.io/hostname]
migration:
  replicationFactor: 3
# It needs the metrics server.
autoscaling:
  enabled: true
networkPolicy:
  enabled: true
  egress:
    # CQL and its shard-aware port, which the driver dials by itself; then both under TLS.
    - to: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: scylla}}}]
      ports: [{port: 9042}, {port: 19042}, {port: 9142}, {port: 19142}]
    # The homeserver and the bridge.
    - to: [{podSelector: {}}]
      ports: [{port: 8008}, {port: 29318}]
# The first two need the Prometheus operator's CRDs, ServiceMonitor and PrometheusRule. Without
# those the install fails, so turn them off.
monitoring:
  serviceMonitor: true
  alerts: true
  dashboard: true
