# Makes a ConfigMap of the dashboard, with the label that Grafana's sidecar looks for. k8s/base includes it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: tandem-dashboard
    files: [grafana/tandem.json]
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"}
