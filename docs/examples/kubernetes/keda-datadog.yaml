# KEDA, asking Datadog's API.
# Use the Deployment in datadog.yaml, and a Secret named datadog with the keys apiKey and appKey.
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: datadog
  namespace: shop
spec:
  secretTargetRef:
    - { parameter: apiKey, name: datadog, key: apiKey }
    - { parameter: appKey, name: datadog, key: appKey }
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: web
  namespace: shop
spec:
  scaleTargetRef: { name: web }
  # Never 0: with no pod, nothing measures the wait.
  minReplicaCount: 2
  maxReplicaCount: 30
  advanced:
    horizontalPodAutoscalerConfig:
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
  triggers:
    - type: datadog
      metricType: Value
      authenticationRef: { name: datadog }
      metadata:
        query: avg:fastify.queue.event_loop.utilization{env:prod,service:web}.rollup(avg, 30)
        queryValue: "0.6" # the baseline
        age: "120"
        # The newest point is still being filled.
        lastAvailablePointOffset: "1"
    - type: datadog
      metricType: Value
      authenticationRef: { name: datadog }
      metadata:
        query: p95:fastify.queue.duration{env:prod,service:web}.rollup(30)
        queryValue: "0.05" # seconds, for spikes
        age: "120"
        # The newest point is still being filled.
        lastAvailablePointOffset: "1"
