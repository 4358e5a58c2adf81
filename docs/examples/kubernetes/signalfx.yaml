# The SignalFx metrics adapter.
# The app registers the plugin with { load: true } and prometheusReporter. Splunk's OpenTelemetry Collector scrapes it,
# adds the two dimensions used below, and has send_otlp_histograms set on its signalfx exporter.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: web
  namespace: shop
  annotations:
    signalfx.com.external.metric/web_utilization: >-
      data('fastify_queue_event_loop_utilization', filter=filter('k8s.namespace.name', 'shop') and filter('k8s.deployment.name', 'web')).mean().publish()
    signalfx.com.external.metric/web_queue_time_p95: >-
      histogram('fastify_queue_duration_seconds', filter=filter('k8s.namespace.name', 'shop') and filter('k8s.deployment.name', 'web')).percentile(pct=95).publish()
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: web }
  minReplicas: 2
  maxReplicas: 30
  metrics:
    - type: External
      external:
        metric:
          name: web_utilization
        target:
          type: Value
          value: 600m # 0.6, the baseline
    - type: External
      external:
        metric:
          name: web_queue_time_p95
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
