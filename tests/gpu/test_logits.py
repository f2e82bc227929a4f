"""Both paths' logits against transformers on the same device, however the tokens reach the engine."""

import numpy as np
import pytest
import torch

from inference.engines.interface import BLOCK, Chunk
from inference.engines.recurrence import Recurrence
from tests.gpu.device import ON_GPU, PATHS, half_type, load, reference_logits
from tests.support.families import FAMILIES, family_model
from tests.support.models import random_model, save

LLAMAS = {
    "llama": ("llama", {"attention_bias": True, "mlp_bias": True, "num_key_value_heads": 4}),
    "mistral": ("mistral", {"sliding_window": 20, "head_dim": 48}),
    "qwen2": ("qwen2", {"hidden_size": 70, "num_attention_heads": 7, "num_key_value_heads": 1}),
    "qwen3": ("qwen3", {"head_dim": 32, "tie_word_embeddings": True}),
}
# Between them these have every kind of step, so the rehearsal interprets only their kernels.
INTERPRETED = {("llama", 16), ("gemma4, experts", 32), ("qwen3_5", 32)}
# These have real models' widths, and so their tiles. They read enough tokens to fill each split of attention.
WIDE = {
    "Qwen3-8B": lambda: random_model(
        "qwen3", hidden_size=4096, intermediate_size=12288, num_attention_heads=32, num_key_value_heads=8,
        head_dim=128, num_hidden_layers=1,
    ),
    "Gemma 4": lambda: family_model(
        "gemma4", hidden_size=1024, intermediate_size=3072, num_attention_heads=8, head_dim=256,
        global_head_dim=512, sliding_window=1024,
    ),
}  # fmt: skip


def slot(table, index):
    return table[index // BLOCK] * BLOCK + index % BLOCK


def logits_by_route(engine, tokens):
    """Returns the logits of the last tokens, as each of several routes computes them."""
    length = len(tokens)
    blocks = length // BLOCK + 2
    straight = range(blocks)
    scattered, spare = range(3 * blocks - 1, blocks, -2), range(blocks, 3 * blocks, 2)
    routes = {"unpaged": engine.forward([Chunk(tokens, 0, list(straight), length)])}

    # The chunks end inside blocks, and each has another sequence before it in its batch.
    start = length - 9
    table = list(scattered)
    pieces = []
    for begin, end in ((0, 1), (1, start // 3), (start // 3, start - 2), (start - 2, start)):
        neighbour = Chunk(tokens[:-4:-1], 0, list(spare), 1, recurrence=Recurrence(1, 0, 3))
        chunk = Chunk(tokens[begin:end], begin, table, end - begin, recurrence=Recurrence(0, begin, end))
        pieces.append(engine.forward([neighbour, chunk])[1:])
    # Each round has three right tokens, and then two that are rejected.
    for begin in range(start, length, 3):
        recurrence = Recurrence(0, held=max(begin - 3, start), settled=begin)
        draft = Chunk([*tokens[begin : begin + 3], 7, 8], begin, table, 5, recurrence=recurrence)
        pieces.append(engine.forward([draft])[:3])
    routes["paged, batched and drafted"] = np.concatenate(pieces)

    if engine.capacity.forks:
        begin = length - 3
        forked = engine.forward(
            [Chunk([tokens[begin], 7, 8, tokens[begin + 1]], begin, table, 4, [begin + 1])]
        )
        engine.move(slot(table, begin + 3), slot(table, begin + 1))
        after_fork = engine.forward([Chunk(tokens[-1:], length - 1, table, 1)])
        routes["through a fork"] = np.concatenate([forked[[0, 3]], after_fork])
    return routes


def assert_like_transformers(engine, folder, dtype, length):
    tokens = np.random.default_rng(0).integers(0, 256, length).tolist()
    exact = reference_logits(folder, "float32", tokens)

    def row_errors(logits):
        return (logits - exact[-len(logits) :]).std(1) / exact.std()

    routes = logits_by_route(engine, tokens)
    if dtype == "float32":
        assert max(row_errors(logits).max() for logits in routes.values()) < 1e-3
    else:
        their_errors = row_errors(reference_logits(folder, dtype, tokens))
        assert row_errors(routes["unpaged"]).mean() < 1.5 * their_errors.mean()
        for route, logits in routes.items():
            assert row_errors(logits).max() < 3 * their_errors.max(), route
    if ON_GPU and "Triton" in engine.description and not engine.capacity.sequences:
        for route, logits in routes.items():
            np.testing.assert_array_equal(logits, routes["unpaged"][-len(logits) :], route)


def small_model(name, bits):
    if name in LLAMAS:
        return random_model(LLAMAS[name][0], **LLAMAS[name][1])
    # Rounding to 16 bits would tip a close choice of experts, in transformers too. So all are then chosen.
    _, fields = FAMILIES[name]
    choices = fields.keys() & {"num_experts_per_tok", "top_k_experts"} if bits == 16 else ()
    return family_model(name, **dict.fromkeys(choices, fields.get("num_experts")))


def cases():
    for name in (*LLAMAS, *FAMILIES):
        for bits in (16, 32):
            for path in PATHS:
                is_rehearsed = path == "portable" or (name, bits) in INTERPRETED
                yield pytest.param(name, bits, path, marks=() if is_rehearsed else pytest.mark.cuda)


@pytest.mark.parametrize(("name", "bits", "path"), list(cases()))
def test_each_family(name, bits, path, tmp_path):
    folder = save(small_model(name, bits).bfloat16(), tmp_path)
    dtype = "float32" if bits == 32 else half_type(path)
    engine = load(folder, path, dtype)
    engine.kv.fill_(torch.nan)  # Nothing may read a slot that has not been written.
    assert_like_transformers(engine, folder, dtype, 150 if ON_GPU or path == "portable" else 24)


def test_float16_which_a_gguf_file_is_expanded_to(path, tmp_path):
    folder = save(small_model("qwen3", 16).half(), tmp_path)
    assert_like_transformers(load(folder, path, "float16"), folder, "float16", 150)


@pytest.mark.cuda
@pytest.mark.parametrize("name", WIDE)
def test_real_widths_and_a_long_prompt(name, tmp_path):
    model = WIDE[name]()
    for parameter in model.parameters():
        if parameter.ndim == 2:
            parameter.data *= (64 / parameter.shape[1]) ** 0.5
    folder = save(model.bfloat16(), tmp_path)
    engine = load(folder, "Triton", "bfloat16", kv_memory_mb=256)
    assert_like_transformers(engine, folder, "bfloat16", 2200)

    # Each size of pass has its own graph, and most have their own tiles.
    from inference.engines.cuda.engine import GRAPH_ROWS

    tokens = np.random.default_rng(1).integers(0, 256, 2200).tolist()
    table = list(range(70))
    whole = engine.forward([Chunk(tokens, 0, table, len(tokens))])
    for rows in GRAPH_ROWS:
        np.testing.assert_array_equal(
            engine.forward([Chunk(tokens[-rows:], len(tokens) - rows, table, rows)]),
            whole[-rows:],
            f"{rows} rows",
        )
