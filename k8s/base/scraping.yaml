# The head's /metrics covers every lane, and needs the API key but not Ray's token.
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
      authorization: {credentials: {name: tandem, key: api-key}}
      relabelings: [{action: replace, targetLabel: job, replacement: tandem}]
