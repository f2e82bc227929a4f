# Splits the verifier over two GPUs of one pod. The pod needs at least verify.tensor_parallel GPUs.
- op: replace
  path: /spec/serveConfigV2
  value: |
    http_options: {host: 0.0.0.0, port: 8000}
    applications:
      - name: tandem
        import_path: cluster.app
        route_prefix: /
        args:
          verify: {model: Qwen/Qwen3-32B, engine: vllm, device: cuda, tensor_parallel: 2}
          draft: {model: Qwen/Qwen3-0.6B, engine: vllm, device: cuda}
          limits.context: 16384
          lanes: 1
          placement_s: 600
- op: replace
  path: /spec/rayClusterConfig/workerGroupSpecs/1/template/spec/containers/0/resources
  value:
    requests: {cpu: "8", memory: 96Gi}
    limits: {cpu: "8", memory: 96Gi, nvidia.com/gpu: "2"}
