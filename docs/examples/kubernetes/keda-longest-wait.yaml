# As keda-prometheus.yaml, for an app whose requests wait on open connections, as with HTTP/2 or a fixed pool.
# There `demand` stops at 1, and `longest_wait` still rises.
# Prometheus scrapes each pod's monitor port every 15 s, and labels the series with namespace and service.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: web
  namespace: shop
spec:
  scaleTargetRef: { name: web }
  # Never 0: with no pod, nothing measures the wait.
  minReplicaCount: 2
  maxReplicaCount: 100
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # The wait does not say how many pods are needed, so the step is limited.
        scaleUp:
          stabilizationWindowSeconds: 0
          selectPolicy: Max
          policies:
            - { type: Percent, value: 100, periodSeconds: 15 }
            - { type: Pods, value: 4, periodSeconds: 15 }
        scaleDown:
          stabilizationWindowSeconds: 300
  triggers:
    # CPU is the floor. An app that is busy in the thread pool leaves its event loop nearly idle.
    - type: cpu
      metricType: Utilization
      metadata:
        value: "60"
    - type: prometheus
      metricType: Value
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: avg(fastify_queue_longest_wait_seconds{namespace="shop",service="web"})
        threshold: "10" # seconds
        # No data must not read as no load.
        ignoreNullValues: "false"
