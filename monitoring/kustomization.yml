# The dashboard as a ConfigMap, labelled for Grafana's sidecar. k8s/base includes this.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: tandem-dashboard
    files: [grafana/tandem.json]
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"}
