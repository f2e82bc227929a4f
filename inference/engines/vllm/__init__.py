"""vLLM's model runner as an engine."""
