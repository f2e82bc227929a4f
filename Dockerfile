# docker build -t tandem:cpu .
# docker build -t tandem:gpu --build-arg EXTRAS='[vllm]' .
# docker run -e TANDEM_API_KEY -p 8000:8000 tandem:cpu
# On a GPU the node needs NVIDIA's driver 580 or later, as torch and vLLM are built for CUDA 13.
# The full image, because vLLM compiles kernels with gcc and KubeRay's own probes call wget.
FROM python:3.11-bookworm

ARG EXTRAS=""
COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src${EXTRAS}" \
    && useradd --create-home --uid 1000 tandem \
    && install -d -o tandem /models

USER 1000
WORKDIR /home/tandem
# Without this file Ray asks cloud metadata addresses who hosts it, and without the URL it posts
# one report, both with usage statistics off.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/ \
    RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH=deployments.proxy_middleware.middlewares \
    HF_HUB_DISABLE_TELEMETRY=1 \
    XDG_CACHE_HOME=/models
# Where GKE mounts the node's driver. NVIDIA's container toolkit needs no such help.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64

EXPOSE 8000
# It listens on every interface, so it refuses to start without TANDEM_API_KEY.
CMD ["serve", "run", "cluster.app", "host=0.0.0.0"]
