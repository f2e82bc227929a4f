"""What draft heads cost and gain: python -m benchmarks.heads cost | acceptance DRAFT ...

`cost` times an MTP layer beside its verifier, on one core. The model is synthetic: random weights, in
Q4_K_M's types and Qwen3.5-4B's sizes. `acceptance` tries the default model's drafts and heads.
"""

import os
import random
import statistics
import tempfile
from pathlib import Path

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from benchmarks.workload import OUTPUT_TOKENS, parser, print_table, prompts_of, spread
from inference.distill.evaluation import first_token_acceptance, rehearse
from inference.drafter.drafter import Drafter
from inference.drafter.pruned_vocabulary import FREQUENT
from inference.loading import load_drafter, load_verifier
from inference.loading_heads import load_head
from inference.models.sources.locate import locate
from inference.models.sources.resolve import DEFAULT_MODEL
from inference.models.tokenizer import load_tokenizer
from inference.pair import Pair, check_pair
from inference.spec import StageSpec
from inference.verifier.verifier import Verifier
from protocol.messages import DraftCall, DraftSequence, Sampling, VerifyCall, VerifySequence
from tests.support.blocks import random_rows
from tests.support.families import FULL, RECURRENT, family_gguf
from tests.support.gguf_files import TOKEN_TYPES, TOKENS

HIDDEN, VOCABULARY, LAYERS = 2560, 248_320, 32
SIZES = {
    "hidden_size": HIDDEN, "intermediate_size": 9216, "num_attention_heads": 16, "num_key_value_heads": 4,
    "head_dim": 256, "linear_num_key_heads": 16, "linear_num_value_heads": 32, "vocab_size": VOCABULARY,
    "tie_word_embeddings": True, "num_hidden_layers": LAYERS + 1,
    "layer_types": [RECURRENT, RECURRENT, RECURRENT, FULL] * (LAYERS // 4) + [FULL],
}  # fmt: skip
CONTEXT = 512
# By a draft's length, the share of its tokens that stood: Qwen3.6-35B-A3B in ggml-org/llama.cpp#22673.
PUBLISHED = {1: 0.8835, 2: 0.815, 3: 0.7127, 4: 0.6421}
_UNUSED_TOKEN = 5


def _write(file: Path) -> None:
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model("qwen3_5_text", **SIZES))
    joining = random_rows("F32", (HIDDEN, 2 * HIDDEN), np.random.default_rng(0), HIDDEN**-0.5).view(
        np.float32
    )
    own = {
        "eh_proj": joining.astype(np.float16),
        "enorm": np.ones(HIDDEN, "f4"),
        "hnorm": np.ones(HIDDEN, "f4"),
    }
    more = range(len(TOKENS), VOCABULARY)
    family_gguf(
        file,
        model,
        lambda name, _: "Q6_K" if "v_proj" in name or "embed_tokens" in name else "Q4_K",
        keys={"nextn_predict_layers": 1},
        tensors={f"blk.{LAYERS}.nextn.{name}.weight": tensor for name, tensor in own.items()},
        vocabulary={
            "tokenizer.ggml.tokens": TOKENS + [f"[PAD{token}]" for token in more],
            "tokenizer.ggml.token_type": TOKEN_TYPES + [_UNUSED_TOKEN] * len(more),
        },
    )


def _stages(pair: Pair) -> tuple[Drafter, Verifier]:
    verifier = load_verifier(pair.verify)
    return load_head(pair.verify, verifier) if pair.draft.is_head else load_drafter(pair.draft), verifier


def _rounds(head: Drafter, verifier: Verifier, ids: int, repeats: int) -> dict[int, np.ndarray]:
    """By a draft's length: [round, (the head's call, the verifier's)]. Tokens are among the first `ids`.

    Each round adds as many tokens as that length would, and the head computes its KV for those again.
    """
    rng, sampling, seconds = random.Random(0), Sampling(cache_salt=b"%d" % ids), {}
    history = rng.choices(range(ids), k=CONTEXT)

    def verify(draft: list[int]) -> float:
        return verifier.handle(
            VerifyCall([VerifySequence(ids, 0, history, CONTEXT, draft, [], sampling)])
        ).seconds

    def draft(length: int) -> float:
        feed = DraftSequence(ids, 0, history, CONTEXT, length, sampling=sampling)
        reply = head.handle(DraftCall([feed]))
        assert reply.passes and len(reply.passes) == length
        return reply.seconds

    verify([]), draft(1)
    for _ in range(repeats):
        for length in (0, *PUBLISHED):
            history += rng.choices(range(ids), k=max(round(1 + length * PUBLISHED.get(length, 0)), 1))
            verify([])
            times = draft(max(length, 1)), verify(rng.choices(range(ids), k=length))
            seconds.setdefault(length, []).append(times)
    return {length: np.array(times) for length, times in seconds.items()}


def cost(repeats: int) -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        _write(file := Path(folder) / "model.gguf")
        head, verifier = _stages(check_pair(StageSpec("mtp"), StageSpec(str(file))))
        head.copy, table = False, []
        for text, ids in (("common tokens", FREQUENT), ("rare tokens, so no cut", VOCABULARY)):
            rounds = _rounds(head, verifier, ids, repeats)
            step_s, plain_s = rounds.pop(0).T
            gains = [
                statistics.median((1 + length * PUBLISHED[length]) * plain_s / times.sum(1))
                for length, times in rounds.items()
            ]
            milliseconds = f"{1000 * np.median(step_s):.1f} / {1000 * np.median(plain_s):.1f}"
            table.append(
                [text, milliseconds, spread(100 * step_s / plain_s), *(f"{gain:.2f}" for gain in gains)]
            )
    gain_headings = [f"simulated gain, drafts of {length}" for length in PUBLISHED]
    print_table(["text", "ms: the head's step / a pass", "%", *gain_headings], table)


def acceptance(drafts: list[str], texts: list[str]) -> None:
    tokenizer, table = load_tokenizer(DEFAULT_MODEL, locate(DEFAULT_MODEL)), []
    chats = ([{"role": "user", "content": text}] for text in texts)
    prompts = [tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"] for chat in chats]
    for draft in drafts:
        pair = check_pair(StageSpec(draft), StageSpec(DEFAULT_MODEL))
        # Each trial has stages of its own, or the second would recall the first one's answers.
        alone = first_token_acceptance(*_stages(pair), prompts, pair.end_tokens, OUTPUT_TOKENS)
        with_lookup = statistics.mean(
            right for _, right in rehearse(*_stages(pair), prompts, pair.end_tokens, OUTPUT_TOKENS)
        )
        table.append([draft, f"{alone:.3f}", f"{with_lookup:.3f}"])
    print_table(["draft", "first token accepted", "with lookup"], table)


def main() -> None:
    arguments = parser(__doc__, repeats=7)
    arguments.add_argument("--count", type=int, default=48, help="prompts")
    arguments.add_argument("what", choices=["cost", "acceptance"])
    arguments.add_argument("drafts", nargs="*")
    given = arguments.parse_args()
    if given.what == "cost":
        cost(given.repeats)
    else:
        acceptance(given.drafts, prompts_of(given.prompts)[: given.count])


if __name__ == "__main__":
    main()
