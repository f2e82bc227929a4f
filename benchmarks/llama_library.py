"""llama.cpp in this process, through llama-cpp-python. pip builds that from source, for this CPU."""

from collections.abc import Sequence
from pathlib import Path

import llama_cpp
import numpy as np


class LlamaCpp:
    """One sequence, with llama-server's defaults: repacked weights, flash attention and float16 KV."""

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
        return tuple(t for t in range(self.width) if llama_cpp.llama_vocab_is_eog(self._vocabulary, t))

    def forward(self, tokens: Sequence[int], start: int, outputs: int) -> np.ndarray:
        """Keeps the first `start` tokens of earlier passes. The logits last until the next pass."""
        context, batch = self._llama.ctx, llama_cpp.llama_batch_init(len(tokens), 0, 1)
        llama_cpp.llama_memory_seq_rm(llama_cpp.llama_get_memory(context), 0, start, -1)
        batch.n_tokens = len(tokens)
        for row, token in enumerate(tokens):
            batch.token[row], batch.pos[row], batch.logits[row] = (
                token,
                start + row,
                row >= len(tokens) - outputs,
            )
            batch.n_seq_id[row], batch.seq_id[row][0] = 1, 0
        status = llama_cpp.llama_decode(context, batch)
        llama_cpp.llama_batch_free(batch)
        if status:
            raise RuntimeError(f"llama_decode returned {status}.")
        return np.ctypeslib.as_array(llama_cpp.llama_get_logits(context), (outputs, self.width))
