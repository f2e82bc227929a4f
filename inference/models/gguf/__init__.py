"""Reads GGUF files where they lie: the header, the configuration, the tokenizer and the tensors."""
