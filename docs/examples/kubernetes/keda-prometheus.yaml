# KEDA, asking Prometheus, for the app in deployment.yaml.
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
        # One large step, then time for its pods to start and to show in the metric. The wait stays high until then.
        scaleUp:
          stabilizationWindowSeconds: 0
          selectPolicy: Max
          policies:
            - { type: Percent, value: 400, periodSeconds: 90 }
            - { type: Pods, value: 18, periodSeconds: 90 }
        scaleDown:
          stabilizationWindowSeconds: 300
  triggers:
    - type: prometheus
      metricType: Value
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: avg(fastify_queue_event_loop_utilization{namespace="shop",service="web"})
        threshold: "0.6" # the baseline
        ignoreNullValues: "false"
    # A pod that cannot be scraped may be the overloaded one. So while there is one, a wait under the threshold is
    # withheld, which stops the fleet from shrinking. Keep the 3 in the query equal to the threshold.
    - type: prometheus
      metricType: Value
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: >-
          avg(fastify_queue_longest_wait_seconds{namespace="shop",service="web"}) > 3
          or (avg(fastify_queue_longest_wait_seconds{namespace="shop",service="web"})
          unless on () up{namespace="shop",service="web"} == 0)
        threshold: "3" # seconds
        ignoreNullValues: "false"
