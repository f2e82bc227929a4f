"""Reads GGUF files without converting them: the header, the configuration, the tokenizer and the tensors."""
