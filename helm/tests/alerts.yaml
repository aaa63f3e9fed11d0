# For promtool: each alert fires on one history, and stays quiet on a near miss.
rule_files: [../keywell/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'keywell_build_info', values: 1x30 stale}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDown", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_build_info', values: 1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDown", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_claims_total{outcome="error"}', values: 0+2x60}
      - {series: 'keywell_claims_total{outcome="key"}', values: 0+98x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellClaimsFailing", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_claims_total{outcome="error"}', values: 0+1x60}
      - {series: 'keywell_claims_total{outcome="key"}', values: 0+200x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellClaimsFailing", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_claims_total{outcome="fallback"}', values: 0+6x60}
      - {series: 'keywell_claims_total{outcome="key"}', values: 0+94x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellKeysRunningOut", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_claims_total{outcome="fallback"}', values: 0+4x60}
      - {series: 'keywell_claims_total{outcome="key"}', values: 0+96x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellKeysRunningOut", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_drained_devices_total', values: 0x40 1000x20}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDevicesDrained", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_drained_devices_total', values: 5000x40 5003x20}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDevicesDrained", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_burnt_keys_total', values: 0+90x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellBurningKeys", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_burnt_keys_total', values: 0+30x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellBurningKeys", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_shed_total', values: 0+1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellShedding", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_shed_total', values: 0x20 50x40}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellShedding", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_store_seconds_bucket{le="1"}', values: 0+90x60}
      - {series: 'keywell_store_seconds_bucket{le="5"}', values: 0+100x60}
      - {series: 'keywell_store_seconds_bucket{le="+Inf"}', values: 0+100x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellStoreSlow", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_store_seconds_bucket{le="1"}', values: 0+100x60}
      - {series: 'keywell_store_seconds_bucket{le="5"}', values: 0+100x60}
      - {series: 'keywell_store_seconds_bucket{le="+Inf"}', values: 0+100x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellStoreSlow", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_feed_lag_seconds', values: 40x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellFeedLagging", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_feed_lag_seconds', values: 5x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellFeedLagging", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_backlog_age_seconds', values: 0+60x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellBacklogOld", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_backlog_age_seconds', values: 100x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellBacklogOld", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_delivery_refused', values: 1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellTransactionRefused", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_delivery_refused', values: 0x43 1x17}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellTransactionRefused", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_dropped_items_total{queue="messages"}', values: 0+1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellBacklogFull", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_dropped_items_total{queue="set_aside"}', values: 0+1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellBacklogFull", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_transactions_total{outcome="refused"}', values: 0+1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellTransactionsNotStored", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_transactions_total{outcome="stored"}', values: 0+1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellTransactionsNotStored", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_delivery_leader', values: 0x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellNobodyDelivers", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_delivery_leader{pod="a"}', values: 0x60}
      - {series: 'keywell_delivery_leader{pod="b"}', values: 1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellNobodyDelivers", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_secrets_stale', values: 1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellSecretsStale", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_secrets_stale', values: 0x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellSecretsStale", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_ready{pod="a"}', values: 0x60}
      - {series: 'keywell_ready{pod="b"}', values: 0x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellNotReady", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_ready{pod="a"}', values: 0x60}
      - {series: 'keywell_ready{pod="b"}', values: 1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellNotReady", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_set_aside_items', values: 3x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellItemsSetAside", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_set_aside_items', values: 3x30 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellItemsSetAside", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_set_aside_full', values: 1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellSetAsideFull", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_set_aside_full', values: 1x30 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellSetAsideFull", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_checkpoint_age_seconds', values: 0+60x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellCheckpointsBehind", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_checkpoint_age_seconds', values: 70x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellCheckpointsBehind", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_log_fill_ratio', values: 0.8x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellLogsFilling", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_log_fill_ratio', values: 0.7x42 0.8x17}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellLogsFilling", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_forwarded_total{outcome="failed"}', values: 0+10x60}
      - {series: 'keywell_forwarded_total{outcome="answered"}', values: 0+90x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellForwardingFailing", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_forwarded_total{outcome="failed"}', values: 0+4x60}
      - {series: 'keywell_forwarded_total{outcome="answered"}', values: 0+96x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellForwardingFailing", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_peers_unreachable', values: 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellPeersUnreachable", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_peers_unreachable', values: 0x39 1x3 0x16}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellPeersUnreachable", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_worker_lag_seconds{shard="1"}', values: 90x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellWorkerLagging", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_worker_lag_seconds{shard="1"}', values: 90x30 1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellWorkerLagging", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_messages_waiting_ratio', values: 0.6x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellMessagesPilingUp", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_messages_waiting_ratio', values: 0.6x30 0.1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellMessagesPilingUp", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_disk_free_bytes', values: 190x60}
      - {series: 'keywell_disk_reserve_bytes', values: 100x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDiskLow", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_disk_free_bytes', values: 210x60}
      - {series: 'keywell_disk_reserve_bytes', values: 100x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDiskLow", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_damaged_reads_total', values: 0x60}
      - {series: 'keywell_damaged_files_total', values: 0x20 1x40}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDamage", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_damaged_reads_total', values: 0x60}
      - {series: 'keywell_damaged_files_total', values: 0x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDamage", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_database_unrepaired', values: 1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDatabaseUnrepaired", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_database_unrepaired', values: 1x30 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellDatabaseUnrepaired", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'keywell_backup_age_seconds', values: 172800+60x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellBackupOld", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]
  - interval: 1m
    input_series:
      - {series: 'keywell_backup_age_seconds', values: 86400+60x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KeywellBackupOld", alertstate="firing"})
        eval_time: 45m
        exp_samples: []
