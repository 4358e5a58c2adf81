# prometheus-adapter, for the app in deployment.yaml. Merge the rule into its configuration if it already has some.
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
      - seriesQuery: fastify_queue_demand{namespace!="",pod!=""}
        resources:
          overrides:
            namespace: { resource: namespace }
            pod: { resource: pod }
        name: { as: web_demand }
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
    # CPU is the floor. An app that is busy in the thread pool leaves its event loop nearly idle.
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: 60
    - type: Pods
      pods:
        metric:
          name: web_demand
        target:
          type: AverageValue
          averageValue: 650m # 0.65
  behavior:
    # The gauge says how many pods are needed, so nothing limits the step.
    scaleUp:
      stabilizationWindowSeconds: 0
      policies:
        - { type: Pods, value: 100, periodSeconds: 15 }
    scaleDown:
      stabilizationWindowSeconds: 300
