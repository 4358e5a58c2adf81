# The SignalFx metrics adapter, for the app in deployment.yaml.
# Splunk's OpenTelemetry Collector scrapes each pod's monitor port every 10 s, and adds the two dimensions used below.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: web
  namespace: shop
  annotations:
    signalfx.com.external.metric/web_longest_wait: >-
      data('fastify_queue_longest_wait_seconds',
      filter=filter('k8s.namespace.name', 'shop') and filter('k8s.deployment.name', 'web')).mean().publish()
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: web }
  minReplicas: 2
  maxReplicas: 100
  metrics:
    # The baseline is CPU, which reaches the HPA sooner than anything sent through SignalFx.
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: 60
    - type: External
      external:
        metric:
          name: web_longest_wait
        target:
          type: Value
          value: "2" # seconds
  behavior:
    # One large step, then time for its pods to start and to show in the metric. The wait stays high until then.
    scaleUp:
      stabilizationWindowSeconds: 0
      selectPolicy: Max
      policies:
        - { type: Percent, value: 400, periodSeconds: 120 }
        - { type: Pods, value: 18, periodSeconds: 120 }
    scaleDown:
      stabilizationWindowSeconds: 300
