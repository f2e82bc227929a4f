from inference.engines.vllm.engine import VERSION, VllmEngine, check_model, check_version
