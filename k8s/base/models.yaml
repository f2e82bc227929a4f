# This volume holds downloaded and converted models, and compiled kernels. Every pod mounts it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tandem-models
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
