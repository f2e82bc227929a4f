# The head's /metrics covers every lane, and needs neither the API key nor Ray's token.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: tandem
  labels: {release: kube-prometheus-stack}  # That chart reads only objects with its release's name.
spec:
  selector:
    matchLabels: {app.kubernetes.io/part-of: tandem, ray.io/node-type: head}
  podMetricsEndpoints:
    - port: serve
      path: /metrics
      interval: 5s
      relabelings: [{action: replace, targetLabel: job, replacement: tandem}]
