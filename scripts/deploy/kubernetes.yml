# An example, not yet run on a cluster. It puts fastserve in front of a Service called "app".
# Set the image, the backend and the labels of your Prometheus, then: kubectl apply -f kubernetes.yml
apiVersion: v1
kind: ConfigMap
metadata:
  name: fastserve
data:
  fastserve.yml: |
    httpserver:
      default:
        port: 8080
        admin: ":9090"  # for the probes and Prometheus; the NetworkPolicy below keeps others out
        log_format: json
        max_buffered_bytes: 128MiB
        concurrency:
          target_latency: 2s
          max_connections: 10000
        timeout:
          drain: 10s     # time for the cluster to stop sending new connections
          shutdown: 30s  # then time for running requests
        proxy:
          backends: ["http://app:3000"]
          warm_connections: 8
          max_spool_bytes: 1GiB  # below the size of the spool volume
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fastserve
spec:
  replicas: 3
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: fastserve}
  template:
    metadata:
      labels: {app: fastserve}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      terminationGracePeriodSeconds: 45  # drain, plus shutdown, plus a margin
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: fastserve
          image: fastserve:dev  # built from the Dockerfile beside this file
          args: [--config, /etc/fastserve/fastserve.yml]
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          # The admin port answers at the connection ceiling, and until the drain is over.
          readinessProbe:
            httpGet: {path: /health/ready, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /health/live, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: settings, mountPath: /etc/fastserve, readOnly: true}
            - {name: spool, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: fastserve}
        - name: spool
          emptyDir: {sizeLimit: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: fastserve
spec:
  selector: {app: fastserve}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# The admin port serves pprof and asks for no credentials, so only Prometheus may reach it.
# The node's probes are always allowed. The cluster's network plugin must enforce policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fastserve
spec:
  podSelector:
    matchLabels: {app: fastserve}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
    - ports: [{port: admin}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
          podSelector:
            matchLabels: {app.kubernetes.io/name: prometheus}
