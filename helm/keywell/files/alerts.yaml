groups:
  - name: keywell
    rules:
      - alert: KeywellDown
        expr: absent(keywell_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica is reporting
          runbook: docs/monitoring.md#keywelldown
      - alert: KeywellNotReady
        expr: max by (namespace, job) (keywell_ready) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica is ready
          runbook: docs/monitoring.md#keywellnotready
      - alert: KeywellDiskLow
        expr: |-
          min by (namespace, job) (keywell_disk_free_bytes)
          < 2 * max by (namespace, job) (keywell_disk_reserve_bytes)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The embedded store's disk is nearly full
          runbook: docs/monitoring.md#keywelldisklow
      - alert: KeywellBackupOld
        expr: min by (namespace, job) (keywell_backup_age_seconds) > 2 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The embedded store has had no backup for two days
          runbook: docs/monitoring.md#keywellbackupold
      - alert: KeywellDamage
        expr: |-
          sum by (namespace, job) (increase(keywell_damaged_reads_total[1h])) > 0
          or sum by (namespace, job) (increase(keywell_damaged_files_total[1h])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Stored data is damaged
          runbook: docs/monitoring.md#keywelldamage
      - alert: KeywellDatabaseUnrepaired
        expr: max by (namespace, job) (keywell_database_unrepaired) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A change of the database's nodes waits for a repair
          runbook: docs/monitoring.md#keywelldatabaseunrepaired
      - alert: KeywellClaimsFailing
        expr: |-
          sum by (namespace, job) (rate(keywell_claims_total{outcome="error"}[5m]))
          / sum by (namespace, job) (rate(keywell_claims_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of claims fail
          runbook: docs/monitoring.md#keywellclaimsfailing
      - alert: KeywellKeysRunningOut
        expr: |-
          sum by (namespace, job) (rate(keywell_claims_total{outcome="fallback"}[5m]))
          / sum by (namespace, job) (rate(keywell_claims_total[5m])) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of claims get a fallback key
          runbook: docs/monitoring.md#keywellkeysrunningout
      - alert: KeywellDevicesDrained
        expr: sum by (namespace, job) (increase(keywell_drained_devices_total[10m])) > 10
        labels: {severity: warning}
        annotations:
          summary: Over 10 devices have run out of one-time keys in ten minutes
          runbook: docs/monitoring.md#keywelldevicesdrained
      - alert: KeywellBurningKeys
        expr: sum by (namespace, job) (rate(keywell_burnt_keys_total[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over one key a second is burnt
          runbook: docs/monitoring.md#keywellburningkeys
      - alert: KeywellShedding
        expr: sum by (namespace, job) (rate(keywell_shed_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Requests are shed
          runbook: docs/monitoring.md#keywellshedding
      - alert: KeywellStoreSlow
        expr: |-
          histogram_quantile(0.99,
            sum by (namespace, job, le) (rate(keywell_store_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The store takes over 1 s at p99
          runbook: docs/monitoring.md#keywellstoreslow
      - alert: KeywellFeedLagging
        expr: max by (namespace, job) (keywell_feed_lag_seconds) > 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Counts reach the bridge over 30 s late
          runbook: docs/monitoring.md#keywellfeedlagging
      - alert: KeywellBacklogOld
        expr: max by (namespace, job) (keywell_backlog_age_seconds) > 300
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A transaction has waited over five minutes
          runbook: docs/monitoring.md#keywellbacklogold
      - alert: KeywellTransactionRefused
        expr: max by (namespace, job) (keywell_delivery_refused) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The bridge keeps refusing a transaction
          runbook: docs/monitoring.md#keywelltransactionrefused
      - alert: KeywellItemsSetAside
        expr: max by (namespace, job) (keywell_set_aside_items) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Something that the bridge didn't take is set aside
          runbook: docs/monitoring.md#keywellitemssetaside
      - alert: KeywellSetAsideFull
        expr: max by (namespace, job) (keywell_set_aside_full) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: What is set aside is near its bound, at which items are dropped
          runbook: docs/monitoring.md#keywellsetasidefull
      - alert: KeywellWorkerLagging
        expr: max by (namespace, job, shard) (keywell_worker_lag_seconds) > 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The to-device messages of a worker's shard are not being acknowledged
          runbook: docs/monitoring.md#keywellworkerlagging
      - alert: KeywellMessagesPilingUp
        expr: max by (namespace, job) (keywell_messages_waiting_ratio) > 0.5
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Messages for workers fill over half their room, and may soon be dropped
          runbook: docs/monitoring.md#keywellmessagespilingup
      - alert: KeywellBacklogFull
        expr: sum by (namespace, job) (rate(keywell_dropped_items_total{queue!="set_aside"}[5m])) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A queue is full, and the items of its heaviest senders are dropped
          runbook: docs/monitoring.md#keywellbacklogfull
      - alert: KeywellTransactionsNotStored
        expr: sum by (namespace, job) (rate(keywell_transactions_total{outcome="refused"}[5m])) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Transactions can't be stored, and to-device messages are being lost
          runbook: docs/monitoring.md#keywelltransactionsnotstored
      - alert: KeywellNobodyDelivers
        expr: sum by (namespace, job) (keywell_delivery_leader) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica delivers to the bridge
          runbook: docs/monitoring.md#keywellnobodydelivers
      - alert: KeywellSecretsStale
        expr: max by (namespace, job) (keywell_secrets_stale) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A changed token or certificate is not in use
          runbook: docs/monitoring.md#keywellsecretsstale
      - alert: KeywellCheckpointsBehind
        expr: max by (namespace, job) (keywell_checkpoint_age_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A change has waited over five minutes for a checkpoint
          runbook: docs/monitoring.md#keywellcheckpointsbehind
      - alert: KeywellLogsFilling
        expr: max by (namespace, job) (keywell_log_fill_ratio) >= 0.75
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Writes are slowed, because checkpoints don't keep up
          runbook: docs/monitoring.md#keywelllogsfilling
      - alert: KeywellForwardingFailing
        expr: |-
          sum by (namespace, job) (rate(keywell_forwarded_total{outcome="failed"}[5m]))
          / sum by (namespace, job) (rate(keywell_forwarded_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of calls between replicas fail
          runbook: docs/monitoring.md#keywellforwardingfailing
      - alert: KeywellPeersUnreachable
        expr: max by (namespace, job) (max_over_time(keywell_peers_unreachable[2m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A replica can't reach another
          runbook: docs/monitoring.md#keywellpeersunreachable
