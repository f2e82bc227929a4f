apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - rayservice.yaml
  - models.yaml
  - network.yaml
  - scraping.yaml
  - rules.yaml
  - ../../monitoring
