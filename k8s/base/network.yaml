# Anyone who reaches a Ray port can run code, so only the API's port is open to all.
# Tandem's own pods may reach any port, and KubeRay's operator may reach Ray's dashboard.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tandem
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: tandem}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: tandem}
    - ports: [{port: 8000}]
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/component: kuberay-operator}
      ports: [{port: 8265}]
