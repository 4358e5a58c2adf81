# KEDA, asking Datadog's API, for the app in deployment.yaml.
# It needs a Secret named datadog with the keys apiKey, appKey and site, such as datadoghq.com or datadoghq.eu.
# The Datadog chart needs no values for it.
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: datadog
  namespace: shop
spec:
  secretTargetRef:
    - { parameter: apiKey, name: datadog, key: apiKey }
    - { parameter: appKey, name: datadog, key: appKey }
    - { parameter: datadogSite, name: datadog, key: site }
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
  maxReplicaCount: 100
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # One large step, then time for its pods to start and to show in the metric. The wait stays high until then.
        scaleUp:
          stabilizationWindowSeconds: 0
          selectPolicy: Max
          policies:
            - { type: Percent, value: 300, periodSeconds: 180 }
            - { type: Pods, value: 18, periodSeconds: 180 }
        scaleDown:
          stabilizationWindowSeconds: 300
  triggers:
    # The baseline is CPU, which reaches the HPA sooner than anything sent through Datadog.
    - type: cpu
      metricType: Utilization
      metadata:
        value: "60"
    - type: datadog
      metricType: Value
      authenticationRef: { name: datadog }
      metadata:
        query: avg:fastify.queue.longest_wait{env:prod,service:web}.rollup(max, 30)
        queryValue: "2" # seconds
        age: "120"
        # The newest point is still being filled.
        lastAvailablePointOffset: "1"
