# prometheus-adapter. Merge the rules into its configuration if it already has some.
# The app registers the plugin with { load: true } and prometheusReporter. Its series have namespace and pod labels.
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
      # With no requests the quantile is NaN. The comparison drops it, and "or" gives 0 for as long as pods are scraped.
      - seriesQuery: fastify_queue_duration_seconds_bucket{namespace!="",pod!=""}
        resources:
          overrides:
            namespace: { resource: namespace }
            pod: { resource: pod }
        name: { as: web_queue_time_p95 }
        metricsQuery: >-
          (histogram_quantile(0.95, sum by (le, <<.GroupBy>>) (rate(<<.Series>>{<<.LabelMatchers>>}[1m]))) >= 0)
          or 0 * sum by (<<.GroupBy>>) (<<.Series>>{<<.LabelMatchers>>})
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
          name: web_queue_time_p95
        target:
          type: AverageValue
          averageValue: 50m # 0.05 s, for spikes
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
