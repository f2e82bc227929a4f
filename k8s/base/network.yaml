# Whoever reaches a Ray port can run code, so only the API is open beyond Tandem's own pods.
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
