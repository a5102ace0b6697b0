# These expect the scrape jobs hcovd and, with replicas, hcov-proxy.
groups:
  - name: hcov
    rules:
      - alert: HcovDown
        expr: absent(up{job="hcovd"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: No hcovd answers.}

      - alert: HcovInstanceDown
        expr: up{job=~"hcovd|hcov-proxy"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: It does not answer.}

      # The replicas never see these calls, and their health checks may pass.
      - alert: HcovProxyFails
        expr: |
          sum by (instance) (rate(haproxy_frontend_http_responses_total{proxy="hcov",code="5xx"}[5m]))
            / sum by (instance) (rate(haproxy_frontend_http_responses_total{proxy="hcov"}[5m])) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Over 10% of calls reach no replica. Read the proxy's log.}

      - alert: HcovCallsFail
        expr: |
          sum by (instance) (rate(hcov_requests_total{status=~"INTERNAL|UNKNOWN|DATA_LOSS"}[15m]))
            / sum by (instance) (rate(hcov_requests_total[15m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Over 1% of calls fail by the server's fault. Read its log.}

      - alert: HcovCallsRefused
        expr: |
          sum by (instance) (rate(hcov_requests_total{status=~"UNAVAILABLE|RESOURCE_EXHAUSTED"}[15m]))
            / sum by (instance) (rate(hcov_requests_total[15m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Over 10% of calls meet a quota or a limit.}

      - alert: HcovCallsWait
        expr: hcov_cache_waiting + hcov_jobs_waiting > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Calls keep waiting for memory or for a turn.}

      - alert: HcovCacheThrashes
        expr: |
          increase(hcov_cache_evictions_total[30m]) > 30
            and rate(hcov_cache_misses_total[30m]) > rate(hcov_cache_hits_total[30m])
        for: 30m
        labels: {severity: warning}
        annotations: {summary: The models in use do not fit in memory.}

      - alert: HcovStoreWritesFail
        expr: increase(hcov_store_failed_writes_total[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: The store is full or cannot be written.}

      - alert: HcovStoreDamaged
        expr: increase(hcov_store_damaged_total[1h]) > 0
        labels: {severity: critical}
        annotations: {summary: A stored file is damaged. The log names it.}
