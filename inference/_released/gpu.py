from inference.engines.gpu import gpu_reading
