"""Runs llama.cpp in this process, through llama-cpp-python, which pip builds for this CPU."""

from collections.abc import Sequence
from pathlib import Path

import llama_cpp
import numpy as np


class LlamaCpp:
    """Runs one sequence, with llama-server's defaults: repacked weights, flash attention and float16 KV."""

    def __init__(
        self, file: Path, context: int = 1024, threads: int = 1, vocabulary_only: bool = False
    ) -> None:
        self._llama = llama_cpp.Llama(
            str(file),
            n_ctx=context,
            n_batch=context,
            n_threads=threads,
            n_threads_batch=threads,
            flash_attn=True,
            vocab_only=vocabulary_only,
            verbose=False,
        )
        self._vocabulary = llama_cpp.llama_model_get_vocab(self._llama.model)
        self.width = self._llama.n_vocab()

    def tokenize(self, text: str) -> list[int]:
        return self._llama.tokenize(text.encode(), add_bos=True, special=True)

    def end_tokens(self) -> tuple[int, ...]:
        return tuple(
            token for token in range(self.width) if llama_cpp.llama_vocab_is_eog(self._vocabulary, token)
        )

    def forward(self, tokens: Sequence[int], start: int, outputs: int) -> np.ndarray:
        """Runs the tokens after the first `start` of earlier passes, and returns the last `outputs` logits.

        The next pass overwrites the array that is returned.
        """
        context = self._llama.ctx
        llama_cpp.llama_memory_seq_rm(llama_cpp.llama_get_memory(context), 0, start, -1)
        batch = llama_cpp.llama_batch_init(len(tokens), 0, 1)
        batch.n_tokens = len(tokens)
        for row, token in enumerate(tokens):
            batch.token[row] = token
            batch.pos[row] = start + row
            batch.logits[row] = row >= len(tokens) - outputs
            batch.n_seq_id[row] = 1
            batch.seq_id[row][0] = 0
        status = llama_cpp.llama_decode(context, batch)
        llama_cpp.llama_batch_free(batch)
        if status:
            raise RuntimeError(f"llama_decode returned {status}.")
        return np.ctypeslib.as_array(llama_cpp.llama_get_logits(context), (outputs, self.width))
