"""How far Tandem and llama.cpp are from transformers in fp32, all three reading one GGUF file:

python -m benchmarks.accuracy MODEL ...

Of a checkpoint with float weights, Tandem runs `int4`, and llama.cpp its own Q4_K_M.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from transformers import AutoModelForCausalLM

from benchmarks.llama_cpp import converted
from benchmarks.llama_library import LlamaCpp
from benchmarks.workload import parser, print_table, prompts_of
from inference.engines.interface import BLOCK, Chunk
from inference.loading import load_engine
from inference.models.gguf.file import GgufFile
from inference.models.sources.locate import locate
from inference.models.sources.resolve import weights_path
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.spec import StageSpec

CONTEXT, ANSWER_TOKENS, BEST, THREADS = 1024, 48, 3, 2


class Distance(NamedTuple):
    """From the reference, at each position."""

    error: np.ndarray  # the mean error of the log-probabilities of the reference's BEST tokens
    divergence: np.ndarray  # Kullback–Leibler
    agrees: np.ndarray  # on the best token


def _distance(logits: np.ndarray, reference: torch.Tensor) -> Distance:
    found, exact = torch.tensor(logits).double().log_softmax(-1), reference.double().log_softmax(-1)
    errors = (found - exact).gather(1, exact.topk(BEST).indices).abs().mean(1)
    divergence = (exact.exp() * (exact - found)).sum(1)
    return Distance(errors.numpy(), divergence.numpy(), (found.argmax(1) == exact.argmax(1)).numpy())


def _greedy_answer(peer: LlamaCpp, prompt: list[int], ends: Sequence[int]) -> tuple[list[int], np.ndarray]:
    """The tokens, and the logits that each was picked from."""
    answer, logits = [], [peer.forward(prompt, 0, 1)[0].copy()]
    while len(logits) < ANSWER_TOKENS and (token := int(logits[-1].argmax())) not in ends:
        logits.append(peer.forward([token], len(prompt) + len(answer), 1)[0].copy())
        answer.append(token)
    return answer, np.array(logits)


@torch.inference_mode()
def distances(model: str, prompts: Sequence[str]) -> dict[str, Distance]:
    """At every position of llama.cpp's greedy answers."""
    path, tokenizer = weights_path(model), load_tokenizer(model, locate(model, weights=False))
    if path.is_file():
        file, dtype = path, "auto"
        reference = AutoModelForCausalLM.from_pretrained(
            path.parent, gguf_file=path.name, dtype=torch.float32
        )
    else:
        file, dtype = converted(model), "int4"
        reference = AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32)
    pair = check_pair(StageSpec("lookup"), StageSpec(model, dtype=dtype, threads=THREADS))
    ours, peer = load_engine(pair.verify), LlamaCpp(file, CONTEXT, THREADS)
    theirs = sum(tensor.nbytes for tensor in GgufFile(file).tensors.values())
    print(f"{model}: Tandem's matrices take {ours.weight_bytes:,} bytes, and llama.cpp's tensors {theirs:,}.")
    found: dict[str, list[Distance]] = {"Tandem": [], "llama.cpp": []}
    for text in prompts:
        prompt = tokenizer.encode(text)
        if tokenizer.chat_template:
            chat = [{"role": "user", "content": text}]
            prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"]
        answer, peer_logits = _greedy_answer(peer, prompt, pair.end_tokens)
        tokens, outputs = prompt + answer, len(peer_logits)
        exact = reference(torch.tensor([tokens]), logits_to_keep=outputs).logits[0]
        our_logits = ours.forward([Chunk(tokens, 0, list(range(CONTEXT // BLOCK)), outputs)])
        found["Tandem"].append(_distance(our_logits, exact))
        found["llama.cpp"].append(_distance(peer_logits, exact))
    return {name: Distance(*map(np.concatenate, zip(*parts, strict=True))) for name, parts in found.items()}


def main() -> None:
    arguments = parser(__doc__, repeats=None)
    arguments.add_argument("models", nargs="+")
    arguments.add_argument("--count", type=int, default=24, help="prompts")
    given, rows = arguments.parse_args(), []
    for model in given.models:
        for name, found in distances(model, prompts_of(given.prompts)[: given.count]).items():
            cells = (
                f"{found.error.mean():.4f}",
                f"{found.divergence.mean():.5f}",
                f"{found.agrees.mean():.1%}",
            )
            rows.append([Path(model).name, len(found.error), name, *cells])
    print_table(["model", "positions", "engine", f"error of the best {BEST}", "KL", "same best token"], rows)


if __name__ == "__main__":
    main()
