"""Where models come from: folders, GGUF files and the Hugging Face hub."""
