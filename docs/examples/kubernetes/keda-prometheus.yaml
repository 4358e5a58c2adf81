# KEDA, asking Prometheus.
# The app registers the plugin with { load: true } and prometheusReporter. Its series have namespace and service labels.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: web
  namespace: shop
spec:
  scaleTargetRef: { name: web }
  # Never 0: with no pod, nothing measures the wait.
  minReplicaCount: 2
  maxReplicaCount: 30
  advanced:
    horizontalPodAutoscalerConfig:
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
  triggers:
    - type: prometheus
      metricType: Value
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: avg(fastify_queue_event_loop_utilization{namespace="shop",service="web"})
        threshold: "0.6" # the baseline
        ignoreNullValues: "false"
    # With no requests the quantile is NaN. The comparison drops it, and "or" gives 0 for as long as pods are scraped.
    - type: prometheus
      metricType: Value
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: >-
          (histogram_quantile(0.95, sum by (le) (rate(fastify_queue_duration_seconds_bucket{namespace="shop",service="web"}[1m]))) >= 0)
          or 0 * sum(fastify_queue_duration_seconds_count{namespace="shop",service="web"})
        threshold: "0.05" # seconds, for spikes
        ignoreNullValues: "false"
