"""Measures how far Tandem's and llama.cpp's logits are from those of transformers in fp32:

python -m benchmarks.accuracy [--draft MODEL]

It measures the draft model and ignores --verify, because fp32 takes four bytes a weight. Given a checkpoint,
Tandem runs `int4` and llama.cpp its own Q4_K_M. Given a GGUF file, all three read that file.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from transformers import AutoModelForCausalLM

from benchmarks.llama_cpp import converted
from benchmarks.llama_library import LlamaCpp
from benchmarks.loads import prose_prompts
from benchmarks.options import dtype_of, fetch, pair_parser
from benchmarks.report import printed_table
from benchmarks.servers import isolate
from inference.engines.interface import BLOCK, Chunk
from inference.loading import load_engine
from inference.models.gguf.file import GgufFile
from inference.models.sources.locate import locate
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.spec import StageSpec

_PROMPTS, _ANSWER_TOKENS, _CONTEXT = 16, 48, 1024
_TOP_TOKENS, _THREADS = 3, 2


class Distance(NamedTuple):
    """How far an engine is from the reference, at each position."""

    error: np.ndarray  # the mean error of the log-probabilities of the reference's _TOP_TOKENS best tokens
    divergence: np.ndarray  # Kullback–Leibler
    same_best: np.ndarray  # whether the best token is the reference's


class Accuracy(NamedTuple):
    distance: Distance
    weight_bytes: int


def _distance(logits: np.ndarray, reference_logits: torch.Tensor) -> Distance:
    measured = torch.tensor(logits).double().log_softmax(-1)
    exact = reference_logits.double().log_softmax(-1)
    error = (measured - exact).gather(1, exact.topk(_TOP_TOKENS).indices).abs().mean(1)
    divergence = (exact.exp() * (exact - measured)).sum(1)
    same_best = measured.argmax(1) == exact.argmax(1)
    return Distance(error.numpy(), divergence.numpy(), same_best.numpy())


def _concatenated(distances: Sequence[Distance]) -> Distance:
    return Distance(*map(np.concatenate, zip(*distances, strict=True)))


def _greedy_answer(peer: LlamaCpp, prompt: list[int], ends: Sequence[int]) -> tuple[list[int], np.ndarray]:
    """Returns llama.cpp's answer, and its logits after the prompt and after each token of the answer."""
    answer: list[int] = []
    logits = [peer.forward(prompt, 0, 1)[0].copy()]
    while len(logits) < _ANSWER_TOKENS:
        token = int(logits[-1].argmax())
        if token in ends:
            break
        logits.append(peer.forward([token], len(prompt) + len(answer), 1)[0].copy())
        answer.append(token)
    return answer, np.array(logits)


def _load_reference(path: Path) -> Any:
    if path.is_file():
        return AutoModelForCausalLM.from_pretrained(path.parent, gguf_file=path.name, dtype=torch.float32)
    return AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32)


def _encode(tokenizer: Any, text: str) -> list[int]:
    if not tokenizer.chat_template:
        return tokenizer.encode(text)
    chat = [{"role": "user", "content": text}]
    return tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"]


@torch.inference_mode()
def measure_accuracy(model: str, prompts: Sequence[str]) -> dict[str, Accuracy]:
    """Compares each engine with the reference, at every position of llama.cpp's greedy answers."""
    tokenizer = load_tokenizer(model, locate(model, weights=False))
    reference = _load_reference(fetch(model))
    pair = check_pair(StageSpec("lookup"), StageSpec(model, dtype=dtype_of(model), threads=_THREADS))
    engine = load_engine(pair.verify)
    peer_file = converted(model)
    peer = LlamaCpp(peer_file, _CONTEXT, _THREADS)

    our_distances, peer_distances = [], []
    for text in prompts:
        prompt = _encode(tokenizer, text)
        answer, peer_logits = _greedy_answer(peer, prompt, pair.end_tokens)
        tokens = prompt + answer
        positions = len(peer_logits)
        reference_logits = reference(torch.tensor([tokens]), logits_to_keep=positions).logits[0]
        our_logits = engine.forward([Chunk(tokens, 0, list(range(_CONTEXT // BLOCK)), positions)])
        our_distances.append(_distance(our_logits, reference_logits))
        peer_distances.append(_distance(peer_logits, reference_logits))

    peer_bytes = sum(tensor.nbytes for tensor in GgufFile(peer_file).tensors.values())
    return {
        "Tandem": Accuracy(_concatenated(our_distances), engine.weight_bytes),
        "llama.cpp": Accuracy(_concatenated(peer_distances), peer_bytes),
    }


def main() -> None:
    options = pair_parser(__doc__).parse_args()
    fetch(options.draft)
    isolate()

    prompts = prose_prompts(options.spec_bench)[:_PROMPTS][: options.max_turns]
    headings = [
        "engine", "million bytes of weights", "positions", f"error of the best {_TOP_TOKENS}", "KL",
        "same best token",
    ]  # fmt: skip
    with printed_table(f"Distance from fp32: {options.draft}, {len(prompts)} prompts", headings) as table:
        for name, (distance, weight_bytes) in measure_accuracy(options.draft, prompts).items():
            table.add(
                name,
                f"{weight_bytes / 1e6:,.1f}",
                len(distance.error),
                f"{distance.error.mean():.3g}",
                f"{distance.divergence.mean():.3g}",
                f"{distance.same_best.mean():.1%}",
            )


if __name__ == "__main__":
    main()
