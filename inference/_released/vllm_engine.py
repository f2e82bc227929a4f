from inference.engines.vllm.checks import VERSION, check_model, check_version
from inference.engines.vllm.engine import VllmEngine
