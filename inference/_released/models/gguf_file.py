from inference.models.gguf.expand import convert
