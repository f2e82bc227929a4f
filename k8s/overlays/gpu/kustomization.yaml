apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]
images:
  - {name: tandem, newName: tandem, newTag: gpu}
patches:
  - path: gpu.yaml
    target: {kind: RayService}
