# prometheus-adapter, for the app in deployment.yaml. Merge the rules into its configuration if it already has some.
# Prometheus scrapes each pod's monitor port every 15 s, and labels the series with namespace and pod.
# A pod that cannot be scraped has no value, and the HPA does not count it as idle when it scales down.
apiVersion: v1
kind: ConfigMap
metadata:
  name: adapter-config
  namespace: monitoring
data:
  config.yaml: |
    rules:
      - seriesQuery: fastify_queue_event_loop_utilization{namespace!="",pod!=""}
        resources:
          overrides:
            namespace: { resource: namespace }
            pod: { resource: pod }
        name: { as: web_utilization }
        metricsQuery: avg by (<<.GroupBy>>) (<<.Series>>{<<.LabelMatchers>>})
      - seriesQuery: fastify_queue_longest_wait_seconds{namespace!="",pod!=""}
        resources:
          overrides:
            namespace: { resource: namespace }
            pod: { resource: pod }
        name: { as: web_longest_wait }
        metricsQuery: avg by (<<.GroupBy>>) (<<.Series>>{<<.LabelMatchers>>})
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
    - type: Pods
      pods:
        metric:
          name: web_utilization
        target:
          type: AverageValue
          averageValue: 600m # 0.6, the baseline
    - type: Pods
      pods:
        metric:
          name: web_longest_wait
        target:
          type: AverageValue
          averageValue: "3" # seconds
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
