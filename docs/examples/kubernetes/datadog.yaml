# Datadog Cluster Agent.
# The app registers the plugin with { load: true }. Percentiles are switched on for the duration metric.
# The node Agent exposes DogStatsD on a host port, and the Cluster Agent serves DatadogMetric objects.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: web
  namespace: shop
spec:
  selector:
    matchLabels: { app: web }
  template:
    metadata:
      labels: { app: web }
    spec:
      containers:
        - name: web
          image: your-image:1.0.0
          ports:
            - containerPort: 3000
          env:
            - name: DD_AGENT_HOST
              valueFrom:
                fieldRef: { fieldPath: status.hostIP }
            # These two have the Agent tag by pod. Otherwise pods on one node overwrite each other's gauges.
            - name: DD_ENTITY_ID
              valueFrom:
                fieldRef: { fieldPath: metadata.uid }
            - { name: DD_CARDINALITY, value: orchestrator }
            - { name: DD_ENV, value: prod }
            - { name: DD_SERVICE, value: web }
          resources:
            requests: { cpu: "1", memory: 256Mi }
          # Declare this route with config: { queueTime: false }.
          readinessProbe:
            httpGet: { path: /health, port: 3000 }
            periodSeconds: 5
            timeoutSeconds: 5
          # Lets the proxy stop sending before SIGTERM, on which the app calls app.close().
          lifecycle:
            preStop:
              exec: { command: [sleep, "10"] }
---
apiVersion: datadoghq.com/v1alpha1
kind: DatadogMetric
metadata:
  name: web-utilization
  namespace: shop
spec:
  query: avg:fastify.queue.event_loop.utilization{env:prod,service:web}.rollup(avg, 30)
---
apiVersion: datadoghq.com/v1alpha1
kind: DatadogMetric
metadata:
  name: web-queue-time
  namespace: shop
spec:
  query: p95:fastify.queue.duration{env:prod,service:web}.rollup(30)
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: web
  namespace: shop
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: web }
  minReplicas: 2
  maxReplicas: 30
  metrics:
    - type: External
      external:
        metric:
          name: datadogmetric@shop:web-utilization
        target:
          type: Value
          value: 600m # 0.6, the baseline
    - type: External
      external:
        metric:
          name: datadogmetric@shop:web-queue-time
        target:
          type: Value
          value: 50m # 0.05 s, for spikes
  behavior:
    # Queue time is not proportional to load, so cap how fast a spike can grow the fleet.
    scaleUp:
      stabilizationWindowSeconds: 0
      selectPolicy: Max
      policies:
        - { type: Percent, value: 50, periodSeconds: 60 }
        - { type: Pods, value: 2, periodSeconds: 60 }
    scaleDown:
      stabilizationWindowSeconds: 300
      policies:
        - { type: Percent, value: 10, periodSeconds: 60 }
