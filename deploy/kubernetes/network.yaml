# Metrics have no authentication and name users, so only the namespace `monitoring` may read them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hcovd
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: hcovd}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: grpc}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: hcov-proxy}
    - ports: [{port: metrics}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hcov-proxy
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: hcov-proxy}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: grpc}]
    - ports: [{port: metrics}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
