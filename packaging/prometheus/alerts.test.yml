# promtool test rules packaging/prometheus/alerts.test.yml
#
# Each case has a node `bad` that must raise its alert, and a near miss that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a node is down, whatever its job is called
    interval: 1m
    input_series:
      - {series: 'up{job="cache", instance="bad"}', values: 1x4 0x60}
      - {series: 'ebbcache_threads{job="cache", instance="bad"}', values: 4x4 stale}
      - {series: 'up{job="cache", instance="brief"}', values: 1x58 0 0}
      - {series: 'ebbcache_threads{job="cache", instance="brief"}', values: 4x58 stale}
      - {series: 'up{job="database", instance="foreign"}', values: 0x60}
      - {series: 'up{job="shop-ebbcache", instance="never-up"}', values: 0x60}
    alert_rule_test:
      - eval_time: 1h
        alertname: EbbcacheDown
        exp_alerts:
          - exp_labels: {job: cache, instance: bad, severity: critical}
            exp_annotations:
              summary: bad does not answer
              description: Its keys are misses. Look at the service's log.
          - exp_labels: {job: shop-ebbcache, instance: never-up, severity: critical}
            exp_annotations:
              summary: never-up does not answer
              description: Its keys are misses. Look at the service's log.

  - name: a node restarts again and again
    interval: 1m
    input_series:
      - {series: 'memcached_uptime_seconds{instance="bad"}', values: 900 10 70 10 70 10+60x5}
      - {series: 'memcached_uptime_seconds{instance="upgraded"}', values: 900 10+60x9}
      - {series: 'memcached_uptime_seconds{instance="memcached"}', values: 900 10 70 10 70 10+60x5}
      - {series: 'ebbcache_threads{instance="bad"}', values: 4x30}
      - {series: 'ebbcache_threads{instance="upgraded"}', values: 4x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="EbbcacheRestarting", instance="bad"}', value: 1}

  - name: connections stay near the limit
    interval: 1m
    input_series:
      - {series: 'memcached_current_connections{instance="bad"}', values: 950x10}
      - {series: 'memcached_max_connections{instance="bad"}', values: 1000x10}
      - {series: 'memcached_current_connections{instance="burst"}', values: 100x7 990x2}
      - {series: 'memcached_max_connections{instance="burst"}', values: 1000x10}
      - {series: 'ebbcache_threads{instance="bad"}', values: 4x30}
      - {series: 'ebbcache_threads{instance="burst"}', values: 4x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="EbbcacheConnectionsNearLimit", instance="bad"}', value: 1}

  - name: clients are refused or left waiting
    interval: 1m
    input_series:
      - {series: 'memcached_connections_rejected_total{instance="bad"}', values: 0x8 3 3}
      - {series: 'memcached_connections_listener_disabled_total{instance="waiting"}', values: 0x8 1 1}
      - {series: 'memcached_connections_rejected_total{instance="earlier"}', values: 7x10}
      - {series: 'ebbcache_threads{instance="bad"}', values: 4x30}
      - {series: 'ebbcache_threads{instance="waiting"}', values: 4x30}
      - {series: 'ebbcache_threads{instance="earlier"}', values: 4x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="EbbcacheRefusingConnections", instance="bad"}', value: 1}
          - {labels: '{alertname="EbbcacheRefusingConnections", instance="waiting"}', value: 1}

  - name: writes keep being refused
    interval: 1m
    input_series:
      - {series: 'memcached_item_no_memory_total{instance="bad"}', values: 0+5x15}
      - {series: 'memcached_item_no_memory_total{instance="once"}', values: 0x12 9x2}
      - {series: 'ebbcache_threads{instance="bad"}', values: 4x30}
      - {series: 'ebbcache_threads{instance="once"}', values: 4x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="EbbcacheRefusingWrites", instance="bad"}', value: 1}

  - name: more memory would gain hits
    interval: 1m
    input_series:
      - {series: 'ebbcache_sizing_hit_ratio{instance="bad", percent="100"}', values: 0.7x65}
      - {series: 'ebbcache_sizing_hit_ratio{instance="bad", percent="200"}', values: 0.9x65}
      - {series: 'ebbcache_sizing_hit_ratio{instance="enough", percent="100"}', values: 0.7x65}
      - {series: 'ebbcache_sizing_hit_ratio{instance="enough", percent="200"}', values: 0.72x65}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="EbbcacheTooSmall", instance="bad"}', value: 1}

  - name: the sweeper stays behind
    interval: 1m
    input_series:
      - {series: 'ebbcache_expiry_lag_seconds{instance="bad"}', values: 9x10}
      - {series: 'ebbcache_expiry_lag_seconds{instance="storm"}', values: 0x8 9 9}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="EbbcacheSweeperBehind", instance="bad"}', value: 1}

  - name: the system refuses memory
    interval: 1m
    input_series:
      - {series: 'ebbcache_memory_refusals_total{instance="bad"}', values: 0x5 1x4}
      - {series: 'ebbcache_memory_refusals_total{instance="earlier"}', values: 1x10}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="EbbcacheMemoryRefused", instance="bad"}', value: 1}

  - name: clients keep stalling
    interval: 1m
    input_series:
      - {series: 'ebbcache_stalled_kicks_total{instance="bad"}', values: 0+1x20}
      - {series: 'ebbcache_stalled_kicks_total{instance="once"}', values: 0x17 5x2}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="EbbcacheClosingStalledClients", instance="bad"}', value: 1}

  - name: logins keep failing
    interval: 1m
    input_series:
      - {series: 'ebbcache_failed_logins_total{instance="bad"}', values: 0+1x20}
      - {series: 'ebbcache_failed_logins_total{instance="once"}', values: 0x17 5x2}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="EbbcacheLoginsFailing", instance="bad"}', value: 1}

  - name: many handshakes fail
    interval: 1m
    input_series:
      - {series: 'ebbcache_tls_handshake_errors_total{instance="bad"}', values: 0+50x20}
      - {series: 'memcached_connections_total{instance="bad"}', values: 0+100x20}
      - {series: 'ebbcache_tls_handshake_errors_total{instance="few"}', values: 0+1x20}
      - {series: 'memcached_connections_total{instance="few"}', values: 0+100x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="EbbcacheHandshakesFailing", instance="bad"}', value: 1}

  - name: a flash disk loses values
    interval: 1m
    input_series:
      - {series: 'ebbcache_items_lost_total{instance="bad"}', values: 0x55 3x4}
      - {series: 'ebbcache_items_lost_total{instance="long-ago"}', values: 0x5 3x54}
      - {series: 'ebbcache_flash_failing{instance="long-ago"}', values: 0x60}
    alert_rule_test:
      - eval_time: 1h
        alertname: EbbcacheFlashFailing
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: The flash disk of bad is failing
              description: Values on it are misses. The service's log names the fault.
