# kube-metrics-adapter, reading each pod directly. It needs no metrics store.
# The app registers the plugin with { load: true } and windowReporter, and serves the snapshot at /queue-time.
# Run one process in each pod: a snapshot covers only the process that answers.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: web
  namespace: shop
  annotations:
    metric-config.pods.utilization.json-path/json-key: $.load.eventLoopUtilization
    metric-config.pods.utilization.json-path/path: /queue-time
    metric-config.pods.utilization.json-path/port: "3000"
    metric-config.pods.utilization.json-path/interval: 15s
    metric-config.pods.queue-time-p95.json-path/json-key: $.p95Ms
    metric-config.pods.queue-time-p95.json-path/path: /queue-time
    metric-config.pods.queue-time-p95.json-path/port: "3000"
    metric-config.pods.queue-time-p95.json-path/interval: 15s
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: web }
  minReplicas: 2
  maxReplicas: 30
  metrics:
    - type: Pods
      pods:
        metric:
          name: utilization
        target:
          type: AverageValue
          averageValue: 600m # 0.6, the baseline
    - type: Pods
      pods:
        metric:
          name: queue-time-p95
        target:
          type: AverageValue
          averageValue: "50" # ms, for spikes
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
