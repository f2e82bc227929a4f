apiVersion: ray.io/v1
kind: RayService
metadata:
  name: tandem
spec:
  serveConfigV2: |
    http_options: {host: 0.0.0.0, port: 8000}
    applications:
      - name: tandem
        import_path: cluster.app
        route_prefix: /
        args:
          verify.model: HuggingFaceTB/SmolLM2-135M-Instruct
          lanes: 1
          placement_s: 600  # The worker pods may still be pulling their image.
  rayClusterConfig:
    rayVersion: 2.61.0
    authOptions: {mode: token}
    # TLS protects Ray's token and the links' secrets, which travel over Ray's own connections.
    # It needs cert-manager and KubeRay's feature gate RayClusterMTLS.
    tlsOptions: {enabled: true}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        metadata:
          labels: {app.kubernetes.io/part-of: tandem}
        spec:
          enableServiceLinks: false
          automountServiceAccountToken: false
          terminationGracePeriodSeconds: 60
          securityContext: &pod {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
          volumes: &volumes [{name: models, persistentVolumeClaim: {claimName: tandem-models}}]
          containers:
            - name: ray
              image: tandem
              securityContext: &container {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              volumeMounts: &mounts [{name: models, mountPath: /models}]
              env:
                - &hub
                  name: HF_TOKEN
                  valueFrom: {secretKeyRef: {name: tandem, key: hf-token, optional: true}}
                - name: TANDEM_API_KEY
                  valueFrom: {secretKeyRef: {name: tandem, key: api-key}}
              ports:
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
                - {name: serve, containerPort: 8000}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
              # The probe can't use /health, because KubeRay deploys Tandem only once the head is ready.
              readinessProbe: {tcpSocket: {port: 8265}, periodSeconds: 5}
              livenessProbe: {tcpSocket: {port: 6379}, initialDelaySeconds: 60, failureThreshold: 6}
    workerGroupSpecs:
      - groupName: sbs
        replicas: 1
        minReplicas: 1
        maxReplicas: 1
        # Ray takes the CPUs and GPUs from the container's limits. KubeRay refuses them in rayStartParams
        # when `resources` is set.
        resources: {SBS: "1"}
        rayStartParams: {}
        template:
          metadata:
            labels: {app.kubernetes.io/part-of: tandem}
          spec:
            nodeSelector: {tandem/role: sbs}
            enableServiceLinks: false
            automountServiceAccountToken: false
            terminationGracePeriodSeconds: 60
            securityContext: *pod
            volumes: *volumes
            containers:
              - name: ray
                image: tandem
                securityContext: *container
                volumeMounts: *mounts
                env:
                  - *hub
                ports: [{name: serve, containerPort: 8000}]
                resources:
                  requests: {cpu: "2", memory: 4Gi}
                  limits: {cpu: "2", memory: 4Gi}
                # The probe asks the raylet, because Serve runs a proxy only beside a replica, and this pod
                # has no replica when the draft is a head.
                readinessProbe: {httpGet: {path: /api/local_raylet_healthz, port: 52365}, periodSeconds: 5}
                livenessProbe: &alive
                  httpGet: {path: /api/local_raylet_healthz, port: 52365}
                  initialDelaySeconds: 60
                  timeoutSeconds: 5
                  failureThreshold: 6
      - groupName: mbs
        replicas: 1
        minReplicas: 1
        maxReplicas: 1
        resources: {MBS: "1"}
        rayStartParams: {}
        template:
          metadata:
            labels: {app.kubernetes.io/part-of: tandem}
          spec:
            nodeSelector: {tandem/role: mbs}
            enableServiceLinks: false
            automountServiceAccountToken: false
            terminationGracePeriodSeconds: 60
            securityContext: *pod
            volumes: *volumes
            containers:
              - name: ray
                image: tandem
                securityContext: *container
                volumeMounts: *mounts
                env:
                  - *hub
                ports: [{name: serve, containerPort: 8000}]
                resources:
                  requests: {cpu: "4", memory: 8Gi}
                  limits: {cpu: "4", memory: 8Gi}
                readinessProbe: {httpGet: {path: /-/healthz, port: 8000}, periodSeconds: 5}
                livenessProbe: *alive
