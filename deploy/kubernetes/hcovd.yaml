# A StatefulSet, because the proxies hash over names that must outlive each pod.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hcovd
spec:
  replicas: 3  # Each is also named in proxy.yaml and haproxy.cfg.
  serviceName: hcovd
  podManagementPolicy: Parallel
  minReadySeconds: 15  # For the proxies to find a new pod before the next one stops.
  selector:
    matchLabels: {app.kubernetes.io/name: hcovd}
  template:
    metadata:
      labels: {app.kubernetes.io/name: hcovd}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 100  # 30 for running calls, and 60 for the store.
      securityContext:
        runAsNonRoot: true
        runAsUser: 7400
        runAsGroup: 7400
        fsGroup: 7400
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: hcovd}
      # Most drivers apply no fsGroup to a ReadWriteMany claim, whose top folder is then root's. Where
      # root may not change it, as on NFS with root_squash, hcovd logs whether it can write there.
      initContainers:
        - name: own-store
          image: hcov
          command: [sh, -c, "chown 7400:7400 /var/lib/hcov || true"]
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: store, mountPath: /var/lib/hcov}
      containers:
        - name: hcovd
          image: hcov
          env:
            - {name: HCOVD_TLS_CERT, value: /etc/hcov/tls/tls.crt}
            - {name: HCOVD_TLS_KEY, value: /etc/hcov/tls/tls.key}
            - {name: HCOVD_TOKENS, value: /etc/hcov/users/tokens}
            - {name: HCOVD_METRICS, value: "0.0.0.0:9400"}
            - {name: HCOVD_MEMORY, value: 6GiB}
            - {name: HCOVD_STORE_SIZE, value: 90GiB}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: metrics, containerPort: 9400}
          # No limit on the CPU: hcovd has a thread for each core that it sees, whatever its quota.
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}
          # Kubernetes' own gRPC probe does not speak TLS.
          startupProbe:
            exec: {command: [hcovd, probe]}
            periodSeconds: 2
            timeoutSeconds: 10
            failureThreshold: 150
          readinessProbe:
            exec: {command: [hcovd, probe]}
            periodSeconds: 10
            timeoutSeconds: 10
          livenessProbe:
            exec: {command: [hcovd, probe]}
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: store, mountPath: /var/lib/hcov}
            - {name: tls, mountPath: /etc/hcov/tls, readOnly: true}
            - {name: users, mountPath: /etc/hcov/users, readOnly: true}
      volumes:
        - name: store
          persistentVolumeClaim: {claimName: hcov-store}
        - name: tls
          secret: {secretName: hcov-tls, defaultMode: 288}  # 0440
        - name: users
          secret: {secretName: hcov-tokens, defaultMode: 288}
---
apiVersion: v1
kind: Service
metadata:
  name: hcovd
  labels: {app.kubernetes.io/name: hcovd}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # A pod keeps its name while it drains.
  selector: {app.kubernetes.io/name: hcovd}
  ports:
    - {name: grpc, port: 7400}
    - {name: metrics, port: 9400}
---
# Its file system needs atomic rename, and flock that works between nodes.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: hcov-store
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hcovd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: hcovd}
