apiVersion: apps/v1
kind: Deployment
metadata:
  name: hcov-proxy
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: hcov-proxy}
  template:
    metadata:
      labels: {app.kubernetes.io/name: hcov-proxy}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 7400
        runAsGroup: 7400
        fsGroup: 7400
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: hcov-proxy}
      containers:
        - name: haproxy
          image: haproxy:2.6
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            # In full, since HAProxy ignores search domains.
            - {name: HCOV_REPLICA_1, value: "hcovd-0.hcovd.$(NAMESPACE).svc.cluster.local:7400"}
            - {name: HCOV_REPLICA_2, value: "hcovd-1.hcovd.$(NAMESPACE).svc.cluster.local:7400"}
            - {name: HCOV_REPLICA_3, value: "hcovd-2.hcovd.$(NAMESPACE).svc.cluster.local:7400"}
            - {name: HCOV_STATUS, value: ":8404"}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: metrics, containerPort: 8404}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          readinessProbe:
            httpGet: {path: /ready, port: metrics}
            periodSeconds: 5
          livenessProbe:
            tcpSocket: {port: metrics}
          lifecycle:
            preStop:  # Until the Service has stopped sending it connections.
              exec: {command: [sleep, "5"]}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /usr/local/etc/haproxy, readOnly: true}
            - {name: tls, mountPath: /etc/hcov/tls, readOnly: true}
      volumes:
        - name: config
          configMap: {name: hcov-proxy}
        - name: tls
          secret: {secretName: hcov-tls, defaultMode: 288}  # 0440
---
# What clients connect to. For those outside the cluster, make its type LoadBalancer.
apiVersion: v1
kind: Service
metadata:
  name: hcov
spec:
  selector: {app.kubernetes.io/name: hcov-proxy}
  ports:
    - {name: grpc, port: 7400}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hcov-proxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: hcov-proxy}
