# For promtool test rules. Each alert must fire for `ill`, and not for `well`.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="hcovd",instance="ill"}', values: 0x90}
      - {series: 'up{job="hcovd",instance="well"}', values: 1x90}
    alert_rule_test:
      - alertname: HcovInstanceDown
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning, job: hcovd, instance: ill}
            exp_annotations: {summary: It does not answer.}

  - interval: 1m
    input_series:
      - {series: 'up{job="hcovd",instance="ill"}', values: 0x90}
      - {series: 'up{job="hcovd",instance="well"}', values: 1x10 0x80}
    alert_rule_test:
      - {alertname: HcovDown, eval_time: 9m, exp_alerts: []}
      - alertname: HcovDown
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No hcovd answers.}

  - interval: 1m
    input_series:
      - {series: 'hcov_requests_total{job="hcovd",instance="ill",status="OK"}', values: 0+90x90}
      - {series: 'hcov_requests_total{job="hcovd",instance="ill",status="INTERNAL"}', values: 0+2x90}
      - {series: 'hcov_requests_total{job="hcovd",instance="well",status="INVALID_ARGUMENT"}', values: 0+90x90}
    alert_rule_test:
      - alertname: HcovCallsFail
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: critical, instance: ill}
            exp_annotations: {summary: Over 1% of calls fail by the server's fault. Read its log.}

  - interval: 1m
    input_series:
      - {series: 'hcov_requests_total{job="hcovd",instance="ill",status="OK"}', values: 0+80x90}
      - {series: 'hcov_requests_total{job="hcovd",instance="ill",status="UNAVAILABLE"}', values: 0+20x90}
      - {series: 'hcov_requests_total{job="hcovd",instance="well",status="OK"}', values: 0+95x90}
      - {series: 'hcov_requests_total{job="hcovd",instance="well",status="UNAVAILABLE"}', values: 0+5x90}
    alert_rule_test:
      - alertname: HcovCallsRefused
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning, instance: ill}
            exp_annotations: {summary: Over 10% of calls meet a quota or a limit.}

  - interval: 1m
    input_series:
      - {series: 'hcov_cache_waiting{job="hcovd",instance="ill"}', values: 2x90}
      - {series: 'hcov_jobs_waiting{job="hcovd",instance="ill"}', values: 0x90}
      - {series: 'hcov_cache_waiting{job="hcovd",instance="well"}', values: 0x90}
      - {series: 'hcov_jobs_waiting{job="hcovd",instance="well"}', values: 0x80 5x9}
    alert_rule_test:
      - alertname: HcovCallsWait
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning, job: hcovd, instance: ill}
            exp_annotations: {summary: Calls keep waiting for memory or for a turn.}

  - interval: 1m
    input_series:
      - {series: 'hcov_cache_evictions_total{job="hcovd",instance="ill"}', values: 0+2x90}
      - {series: 'hcov_cache_misses_total{job="hcovd",instance="ill"}', values: 0+2x90}
      - {series: 'hcov_cache_hits_total{job="hcovd",instance="ill"}', values: 0+1x90}
      - {series: 'hcov_cache_evictions_total{job="hcovd",instance="well"}', values: 0+2x90}
      - {series: 'hcov_cache_misses_total{job="hcovd",instance="well"}', values: 0+2x90}
      - {series: 'hcov_cache_hits_total{job="hcovd",instance="well"}', values: 0+50x90}
    alert_rule_test:
      - alertname: HcovCacheThrashes
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning, job: hcovd, instance: ill}
            exp_annotations: {summary: The models in use do not fit in memory.}

  - interval: 1m
    input_series:
      - {series: 'hcov_store_failed_writes_total{job="hcovd",instance="ill"}', values: 0x80 1x9}
      - {series: 'hcov_store_failed_writes_total{job="hcovd",instance="well"}', values: 0x10 1x80}
    alert_rule_test:
      - alertname: HcovStoreWritesFail
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: critical, job: hcovd, instance: ill}
            exp_annotations: {summary: The store is full or cannot be written.}

  - interval: 1m
    input_series:
      - {series: 'hcov_store_damaged_total{job="hcovd",instance="ill"}', values: 0x80 1x9}
      - {series: 'hcov_store_damaged_total{job="hcovd",instance="well"}', values: 0x10 1x80}
    alert_rule_test:
      - alertname: HcovStoreDamaged
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: critical, job: hcovd, instance: ill}
            exp_annotations: {summary: A stored file is damaged. The log names it.}

  - interval: 1m
    input_series:
      - {series: 'haproxy_frontend_http_responses_total{proxy="hcov",instance="ill",code="5xx"}', values: 0+9x90}
      - {series: 'haproxy_frontend_http_responses_total{proxy="hcov",instance="well",code="5xx"}', values: 0+1x90}
      - {series: 'haproxy_frontend_http_responses_total{proxy="hcov",instance="well",code="2xx"}', values: 0+90x90}
    alert_rule_test:
      - alertname: HcovProxyFails
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: critical, instance: ill}
            exp_annotations: {summary: Over 10% of calls reach no replica. Read the proxy's log.}
