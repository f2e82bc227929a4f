"""llama.cpp's converter and its MTP context, for small random models."""

import ctypes
import subprocess
import sys

import llama_cpp
import numpy as np
from llama_cpp import llama_cpp_ext

from benchmarks.llama_cpp import SOURCE
from tests.support.heads import DEPTH

# The converter recognises a tokenizer by its hash, and llama.cpp needs at least one merge. Our made-up
# tokenizer has an unknown hash and no merges, so this script patches both.
_CONVERT = """
import convert_hf_to_gguf as converter
from conversion import base, gemma
base.TextModel.get_vocab_base_pre = lambda *_: "smollm"
import gguf
save_the_rest = gguf.SpecialVocab.add_to_gguf
gguf.SpecialVocab.add_to_gguf = lambda self, *rest: (self.merges.append("a b"), save_the_rest(self, *rest))
gemma.Gemma4Model.set_vocab = base.TextModel._set_vocab_gpt2
converter.main()
"""


def convert(folder, file, *flags):
    command = [sys.executable, "-c", _CONVERT, folder, "--outtype", "f32", "--outfile", file, *flags]
    result = subprocess.run(command, cwd=SOURCE, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    return str(file)


class LlamaMtp:
    """Drafts as llama.cpp's `draft-mtp` does, with new contexts for each call."""

    def __init__(self, file):
        llama_cpp.llama_backend_init()
        options = llama_cpp.llama_model_default_params()
        options.load_mtp = True
        self._model = llama_cpp.llama_model_load_from_file(file.encode(), options)
        assert self._model
        self._hidden = llama_cpp.llama_model_n_embd(self._model)
        self._width = llama_cpp.llama_vocab_n_tokens(llama_cpp.llama_model_get_vocab(self._model))

    def _context(self, kind):
        options = llama_cpp.llama_context_default_params()
        options.n_ctx, options.ctx_type, options.n_threads, options.n_threads_batch = 512, kind, 1, 1
        context = llama_cpp.llama_init_from_model(self._model, options)
        llama_cpp_ext.llama_set_embeddings_nextn(context, True, False)
        return context

    def _decode(self, context, tokens, start, states=None):
        """Returns the last row's logits, and each row's hidden state."""
        rows = len(tokens)
        batch = llama_cpp.llama_batch_init(rows, 0, 1)
        batch.n_tokens = rows
        for row, token in enumerate(tokens):
            batch.token[row], batch.pos[row], batch.logits[row] = token, start + row, True
            batch.n_seq_id[row], batch.seq_id[row][0] = 1, 0
        if states is not None:
            batch.embd = states.ctypes.data_as(ctypes.POINTER(ctypes.c_float))
        assert llama_cpp.llama_decode(context, batch) == 0
        logits = np.ctypeslib.as_array(llama_cpp.llama_get_logits(context), (rows, self._width))
        hidden = np.ctypeslib.as_array(
            llama_cpp_ext.llama_get_embeddings_nextn(context), (rows, self._hidden)
        )
        batch.embd = None
        llama_cpp.llama_batch_free(batch)
        return logits[-1].copy(), hidden.copy()

    def __call__(self, history, draft):
        target = self._context(llama_cpp.LLAMA_CONTEXT_TYPE_DEFAULT)
        head = self._context(llama_cpp.LLAMA_CONTEXT_TYPE_MTP)
        _, states = self._decode(target, history[:-1], 0)
        steps = [self._decode(head, history, 0, np.pad(states, ((1, 0), (0, 0))))]
        for depth, token in enumerate(draft[: DEPTH - 1]):
            steps.append(self._decode(head, [token], len(history) + depth, steps[-1][1][-1:]))
        for context in (head, target):
            llama_cpp.llama_free(context)
        return np.stack([logits for logits, _ in steps])
