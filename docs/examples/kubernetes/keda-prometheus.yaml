# KEDA, asking Prometheus, for the app in deployment.yaml.
# Prometheus scrapes each pod's monitor port every 15 s, and labels the series with namespace and service.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: web
  namespace: shop
spec:
  scaleTargetRef: { name: web }
  # Never 0: with no pod, nothing measures the demand.
  minReplicaCount: 2
  maxReplicaCount: 100
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # The gauge says how many pods are needed, so nothing limits the step.
        scaleUp:
          stabilizationWindowSeconds: 0
          policies:
            - { type: Pods, value: 100, periodSeconds: 15 }
        scaleDown:
          stabilizationWindowSeconds: 300
  triggers:
    # CPU is the floor. An app that is busy in the thread pool leaves its event loop nearly idle.
    - type: cpu
      metricType: Utilization
      metadata:
        value: "60"
    # The fleet's demand, over 0.65 for each pod. That is just above CPU's target, so CPU sizes a steady fleet.
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: sum(fastify_queue_demand{namespace="shop",service="web"})
        threshold: "0.65"
        # No data must not read as no load.
        ignoreNullValues: "false"
