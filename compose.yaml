# docker compose run --rm store-tests     the store's suite, on real ScyllaDB
# docker compose up                       keywell on it, at 127.0.0.1:8470
services:
  scylla:
    image: scylladb/scylla:${SCYLLA_VERSION:-2025.4}
    command: --smp 2 --memory 2G --overprovisioned 1 --developer-mode 1
    volumes: [scylla:/var/lib/scylla]
    healthcheck:
      test: [CMD-SHELL, "cqlsh $$(hostname -i) -e 'SELECT key FROM system.local'"]
      interval: 5s
      retries: 60

  store-tests:
    profiles: [tests]
    build: {context: ., target: source}
    command: cargo test --locked --package keywell-store -- --include-ignored
    environment: {KEYWELL_TEST_SCYLLA_NODES: "scylla:9042"}
    depends_on: {scylla: {condition: service_healthy}}

  migrate:
    build: .
    command: migrate --scylla-nodes scylla:9042 --replication-factor 1
    depends_on: {scylla: {condition: service_healthy}}

  keywell:
    build: .
    environment: {KEYWELL_SCYLLA_NODES: "scylla:9042"}
    ports: ["127.0.0.1:8470-8472:8470-8472"]
    volumes: [keywell:/var/lib/keywell]
    depends_on: {migrate: {condition: service_completed_successfully}}

volumes:
  scylla:
  keywell:
