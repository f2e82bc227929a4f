"""Embedding and reranking models, which vLLM calls pooling models. sentence-transformers runs them."""
