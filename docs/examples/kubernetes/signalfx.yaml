# The SignalFx metrics adapter, for the app in deployment.yaml.
# Splunk's OpenTelemetry Collector scrapes each pod's monitor port every 10 s, and adds the two dimensions used below.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: web
  namespace: shop
  annotations:
    signalfx.com.external.metric/web_demand: >-
      data('fastify_queue_demand',
      filter=filter('k8s.namespace.name', 'shop') and filter('k8s.deployment.name', 'web')).sum().publish()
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
    - type: External
      external:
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
