# kube-metrics-adapter, for the app in deployment.yaml. It reads each pod's snapshot, and needs no metrics store.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: web
  namespace: shop
  annotations:
    metric-config.pods.utilization.json-path/json-key: $.load.eventLoopUtilization
    metric-config.pods.utilization.json-path/path: /queue-time
    metric-config.pods.utilization.json-path/port: "9464"
    metric-config.pods.utilization.json-path/interval: 15s
    metric-config.pods.longest-wait.json-path/json-key: $.load.longestWaitMs
    metric-config.pods.longest-wait.json-path/path: /queue-time
    metric-config.pods.longest-wait.json-path/port: "9464"
    metric-config.pods.longest-wait.json-path/interval: 15s
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: web }
  minReplicas: 2
  maxReplicas: 100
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
          name: longest-wait
        target:
          type: AverageValue
          averageValue: "3000" # ms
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
