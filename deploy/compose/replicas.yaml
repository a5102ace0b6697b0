# Three hcovd on one store, behind HAProxy and watched by Prometheus. See docs/deployment.md.
name: hcov

services:
  hcovd-1: &replica
    extends: {file: common.yaml, service: hcovd}
  hcovd-2: *replica
  hcovd-3: *replica

  haproxy:
    extends: {file: common.yaml, service: haproxy}
    environment:
      HCOV_REPLICA_1: hcovd-1:7400
      HCOV_REPLICA_2: hcovd-2:7400
      HCOV_REPLICA_3: hcovd-3:7400
    ports: ["7400:7400"]
    depends_on: [hcovd-1, hcovd-2, hcovd-3]

  prometheus:
    extends: {file: common.yaml, service: prometheus}
    volumes: ["../prometheus/replicas.yaml:/etc/prometheus/prometheus.yml:ro"]

volumes:
  store:
  metrics:
