"""Runs an embedding or a reranking model on the CPU, with sentence-transformers."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sentence_transformers import CrossEncoder, SentenceTransformer
from sentence_transformers.base.modules.normalize import Normalize
from sentence_transformers.base.modules.transformer import Transformer

from inference.engines.memory import usable_cores
from inference.models.errors import ModelError
from inference.pooling.spec import PoolingSpec, download
from protocol.pooling import Input

_COUNT_ONLY = {
    "text": {"truncation": False, "padding": False, "verbose": False},
    "common": {"return_tensors": None},
}


class PoolingModel:
    """Counts tokens and computes batches. One thread may count while another computes."""

    def __init__(self, spec: PoolingSpec) -> None:
        torch.set_num_threads(spec.threads or usable_cores())
        model_class: Any = SentenceTransformer if spec.task == "embedding" else CrossEncoder
        folder = str(download(spec))
        try:
            self._model = model_class(
                folder, device="cpu", local_files_only=True, model_kwargs={"use_safetensors": True}
            )
        except Exception as error:
            raise ModelError(f"sentence-transformers can't load {spec.label}: {error}") from error
        if not isinstance(self._model[0], Transformer):
            raise ModelError(f"{spec.label} does not begin with a Transformer module, which Tandem needs.")
        # Such a model would take a text that looks like a URL or a path for something to fetch.
        if {"image", "audio", "video"} & set(self._model.modalities):
            raise ModelError(f"{spec.label} also takes images or sound. Tandem serves only text models.")
        # The tokenizer keeps the settings of its last call, so calls must not overlap. The library's are
        # covered too.
        self._tokenizer_lock = threading.Lock()
        self._preprocess = self._model.preprocess
        self._model.preprocess = self._preprocess_alone
        self._compute = self._model.encode if spec.task == "embedding" else self._model.predict
        self.max_tokens: int = self._model.max_seq_length
        self.special_tokens = self.count_tokens(["" if spec.task == "embedding" else ("", " ")])[0]
        self.dimensions: int = self._model.get_embedding_dimension() if spec.task == "embedding" else 1
        self._normalises = isinstance(self._model[-1], Normalize)

    def _preprocess_alone(self, *arguments: Any, **options: Any) -> Any:
        with self._tokenizer_lock:
            return self._preprocess(*arguments, **options)

    def count_tokens(self, inputs: Sequence[Input]) -> list[int]:
        """Returns each input's length if nothing is cut, with the model's prompt and its special tokens."""
        prompt = self._model.prompts.get(self._model.default_prompt_name)
        features = self._model.preprocess(inputs, prompt=prompt, processing_kwargs=_COUNT_ONLY)
        return [len(tokens) for tokens in features["input_ids"]]

    def first_tokens(self, text: str, count: int) -> str:
        """Returns as much of a text as its first `count` tokens cover."""
        with self._tokenizer_lock:
            encoded = self._model.tokenizer(
                text, add_special_tokens=False, return_offsets_mapping=True, verbose=False
            )
        offsets = encoded["offset_mapping"]
        return text if len(offsets) <= count else text[: offsets[count - 1][1]]

    def compute(self, inputs: Sequence[Input], max_tokens: int) -> np.ndarray:
        """Returns an embedding or a score for each input, which is first cut to `max_tokens`."""
        options = {"text": {"max_length": max_tokens}}
        return np.asarray(
            self._compute(inputs, show_progress_bar=False, processing_kwargs=options), np.float32
        )

    def shortened(self, embeddings: np.ndarray, dimensions: int) -> np.ndarray:
        """Keeps the first dimensions. If the model's vectors have length 1, so do these."""
        kept = embeddings[:, :dimensions]
        if self._normalises and dimensions < self.dimensions:
            kept = kept / np.linalg.norm(kept, axis=1, keepdims=True).clip(1e-12)
        return kept
