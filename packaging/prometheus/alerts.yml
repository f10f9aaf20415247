# Alerts for ebbcache. Add this file to `rule_files` in prometheus.yml.
groups:
  - name: ebbcache
    rules:
      # A target counts as ebbcache's by its job's name, or if it was ebbcache within the last day.
      - alert: EbbcacheDown
        expr: |
          up{job=~".*ebbcache.*"} == 0
            or (up == 0 and on (job, instance) last_over_time(ebbcache_threads[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Its keys are misses. Look at the service's log.

      - alert: EbbcacheRestarting
        expr: resets(memcached_uptime_seconds[30m]) >= 3 and on (job, instance) ebbcache_threads
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has restarted {{ $value }} times in 30 minutes"
          description: Look for a memory limit that leaves too little room above -m.

      - alert: EbbcacheConnectionsNearLimit
        expr: |
          memcached_current_connections / memcached_max_connections > 0.9
            and on (job, instance) ebbcache_threads
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of -c in use"
          description: Raise -c, or look for clients that leak connections.

      - alert: EbbcacheRefusingConnections
        expr: |
          (increase(memcached_connections_rejected_total[5m]) > 0
            or increase(memcached_connections_listener_disabled_total[5m]) > 0)
            and on (job, instance) ebbcache_threads
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} turns clients away or leaves them waiting"
          description: Raise -c, or the limit on open files.

      - alert: EbbcacheRefusingWrites
        expr: rate(memcached_item_no_memory_total[5m]) > 0 and on (job, instance) ebbcache_threads
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of memory"
          description: Under -M, raise -m. Otherwise raise --transfer-budget.

      # Evictions alone are no fault. This fires when they cost hits that more memory would save.
      - alert: EbbcacheTooSmall
        expr: |
          ebbcache_sizing_hit_ratio{percent="200"}
            - ignoring (percent) ebbcache_sizing_hit_ratio{percent="100"} > 0.05
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "Twice the memory would save {{ $value | humanizePercentage }} of the reads of {{ $labels.instance }} from a miss"
          description: The status page and `stats sizing` show what each size would gain.

      - alert: EbbcacheSweeperBehind
        expr: ebbcache_expiry_lag_seconds > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} frees expired items {{ $value | humanizeDuration }} late"
          description: They are not served. Look for a lack of processor time.

      - alert: EbbcacheMemoryRefused
        expr: increase(ebbcache_memory_refusals_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The system refuses memory to {{ $labels.instance }}"
          description: The cache stays smaller than -m. Lower -m, or raise the process's limits.

      - alert: EbbcacheFlashFailing
        expr: increase(ebbcache_items_lost_total[15m]) > 0 or ebbcache_flash_failing == 1
        labels: {severity: warning}
        annotations:
          summary: "The flash disk of {{ $labels.instance }} is failing"
          description: Values on it are misses. The service's log names the fault.

      - alert: EbbcacheClosingStalledClients
        expr: rate(ebbcache_stalled_kicks_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps closing clients that stall in a transfer"
          description: Look for overloaded clients or packet loss.

      - alert: EbbcacheLoginsFailing
        expr: rate(ebbcache_failed_logins_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Logins to {{ $labels.instance }} keep failing"
          description: A client may still have an old password.

      - alert: EbbcacheHandshakesFailing
        expr: rate(ebbcache_tls_handshake_errors_total[5m]) / rate(memcached_connections_total[5m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the connections to {{ $labels.instance }} fail their TLS handshake"
          description: The log names the clients and the causes, such as a certificate that has expired.
