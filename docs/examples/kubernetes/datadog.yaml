# Datadog Cluster Agent, for the app in deployment.yaml.
# It needs these Helm values, none of which is set by default:
#   clusterAgent.metricsProvider.enabled: true
#   clusterAgent.metricsProvider.useDatadogMetrics: true
#   datadog.appKey, or datadog.appKeyExistingSecret
apiVersion: datadoghq.com/v1alpha1
kind: DatadogMetric
metadata:
  name: web-longest-wait
  namespace: shop
spec:
  query: avg:fastify.queue.longest_wait{env:prod,service:web}.rollup(max, 30)
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: web
  namespace: shop
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: web }
  minReplicas: 2
  maxReplicas: 100
  metrics:
    # The baseline is CPU, which reaches the HPA sooner than anything sent through Datadog.
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: 60
    - type: External
      external:
        metric:
          name: datadogmetric@shop:web-longest-wait
        target:
          type: Value
          value: "2" # seconds
  behavior:
    # One large step, then time for its pods to start and to show in the metric. The wait stays high until then.
    scaleUp:
      stabilizationWindowSeconds: 0
      selectPolicy: Max
      policies:
        - { type: Percent, value: 300, periodSeconds: 180 }
        - { type: Pods, value: 18, periodSeconds: 180 }
    scaleDown:
      stabilizationWindowSeconds: 300
