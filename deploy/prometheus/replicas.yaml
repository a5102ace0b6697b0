# For compose/replicas.yaml.
global:
  scrape_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: hcovd
    static_configs:
      - targets: ["hcovd-1:9400", "hcovd-2:9400", "hcovd-3:9400"]
  - job_name: hcov-proxy
    static_configs:
      - targets: ["haproxy:8404"]
