# Splits the verify model's layers over two pods. There must be lanes × verify.pipeline_parallel MBS pods.
- op: replace
  path: /spec/serveConfigV2
  value: |
    http_options: {host: 0.0.0.0, port: 8000}
    applications:
      - name: tandem
        import_path: cluster.app
        route_prefix: /
        args:
          verify: {model: HuggingFaceTB/SmolLM2-135M-Instruct, pipeline_parallel: 2}
          lanes: 1
          placement_s: 600
- {op: replace, path: /spec/rayClusterConfig/workerGroupSpecs/1/replicas, value: 2}
- {op: replace, path: /spec/rayClusterConfig/workerGroupSpecs/1/minReplicas, value: 2}
- {op: replace, path: /spec/rayClusterConfig/workerGroupSpecs/1/maxReplicas, value: 2}
# Two parts on one node would share its memory bandwidth, so the pods go to different nodes where they can.
- op: add
  path: /spec/rayClusterConfig/workerGroupSpecs/1/template/metadata/labels/app.kubernetes.io~1component
  value: verify
- op: add
  path: /spec/rayClusterConfig/workerGroupSpecs/1/template/spec/topologySpreadConstraints
  value:
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels: {app.kubernetes.io/part-of: tandem, app.kubernetes.io/component: verify}
