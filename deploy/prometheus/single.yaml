# For compose/single.yaml.
global:
  scrape_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: hcovd
    static_configs:
      - targets: ["hcovd:9400"]
