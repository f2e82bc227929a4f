from inference.engines.cpu.engine import CpuEngine
