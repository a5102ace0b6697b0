# One hcovd, watched by Prometheus. See docs/deployment.md.
name: hcov

services:
  hcovd:
    extends: {file: common.yaml, service: hcovd}
    ports: ["7400:7400"]

  prometheus:
    extends: {file: common.yaml, service: prometheus}
    volumes: ["../prometheus/single.yaml:/etc/prometheus/prometheus.yml:ro"]

volumes:
  store:
  metrics:
