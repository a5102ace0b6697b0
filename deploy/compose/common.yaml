# What single.yaml and replicas.yaml share. HCOV_SECRETS names a folder outside the checkout that
# holds tokens and tls/, readable by user 7400.
x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  logging:
    driver: local  # It rotates; hcovd logs a line for each call.

services:
  hcovd:
    <<: *confined
    image: ${HCOV_IMAGE:-hcov}
    environment:
      HCOVD_TLS_CERT: /etc/hcov/tls/tls.crt
      HCOVD_TLS_KEY: /etc/hcov/tls/tls.key
      HCOVD_TOKENS: /etc/hcov/tokens
      HCOVD_METRICS: 0.0.0.0:9400  # Not published: it has no authentication.
      HCOVD_MEMORY: ${HCOV_MEMORY:-6GiB}
      HCOVD_STORE_SIZE: ${HCOV_STORE_SIZE:-50GiB}
    mem_limit: ${HCOV_MEMORY_LIMIT:-8g}
    volumes:
      - ${HCOV_SECRETS:?name the folder that holds tokens and tls/}:/etc/hcov:ro
      - store:/var/lib/hcov
    stop_grace_period: 100s  # 30 for running calls, and 60 for the store.

  haproxy:
    <<: *confined
    image: haproxy:2.6
    user: "7400:7400"
    environment:
      HCOV_STATUS: :8404
    volumes:
      - ../haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
      - ${HCOV_SECRETS:?name the folder that holds tokens and tls/}/tls:/etc/hcov/tls:ro
    stop_grace_period: 40s

  prometheus:
    <<: *confined
    image: prom/prometheus:v2.53.4
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - metrics:/prometheus
