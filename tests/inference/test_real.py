"""Holds trained models against llama.cpp and transformers: make test-real"""

import json
import os
import random
import re
import subprocess
import sys
from typing import get_args

import numpy as np
import pytest

from benchmarks.loads import code_prompts, prose_prompts
from inference.engines.interface import Chunk
from inference.loading import load_drafter, load_verifier
from inference.models.gguf.file import GgufFile
from inference.models.gguf.tokenizer import save_tokenizer
from inference.models.sources.locate import locate
from inference.models.sources.resolve import small_files
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.spec import StageSpec
from policies.names import PolicyName
from protocol.prompts import read_prompts
from tests.inference.test_engines import TOKENS, load, needs_avx2
from tests.inference.test_translation import assert_stays_aligned
from tests.support import agents
from tests.support.families import FAMILIES, family_gguf, family_model
from tests.support.gguf_files import VARIANTS, random_gguf
from tests.support.ray_nodes import serve
from tests.support.real_models import SMOLLM2, SMOLLM3, VOCABULARIES, file_of
from tests.support.shared import ROOT, outside_file
from tests.support.toys import Rig

pytestmark = [pytest.mark.real, pytest.mark.timeout(1200)]
PIECES = [
    " ", "  ", "\t", "\n", "\n\n", "\r\n", "\u00a0", "\u3000", "\u2028", "\x0b", "\x85", "\x04", "\x1c",
    "\x00", "1", "23", "4567", "3.14", "٣", "²", "Ⅷ", "a", "The", "don't", "I'M", "'ll", "!", "?!", "...",
    "_", "//", "{", "é", "e\u0301", "ß", "İ", "Привет", "你好", "こんにちは", "안녕", "مرحبا", "नमस्ते",
    "สวัสดี", "🙂", "👩‍💻", "\ufffd", "<|im_start|>", "<|endoftext|>", "</s>", "<|fim_prefix|>", "<think>",
    "<tool_call>", "<|", "<bos>",
]  # fmt: skip
QUESTIONS = ["Write a Python function that merges two sorted lists.", "Why is the sky blue?"]


def llama_cpp(file, **options):
    from benchmarks.llama_library import LlamaCpp  # It imports llama.cpp, which `make test` lacks.

    return LlamaCpp(file, **options)


def awkward_texts():
    rng = random.Random(0)
    return ["", "a\n\n1", *PIECES, *("".join(rng.choices(PIECES, k=rng.randint(2, 12))) for _ in range(5000))]


def project_texts():
    """Returns the project's own prompts, the paragraphs of its README, and some of its source files."""
    paragraphs = (ROOT / "README.md").read_text().split("\n\n")
    sources = [file.read_text() for file in sorted((ROOT / "deployments").rglob("*.py"))]
    return [*code_prompts(), *prose_prompts(None), *paragraphs, *sources]


TEXTS = {
    "awkward": awkward_texts,
    "project": project_texts,
    "spec-bench": lambda: read_prompts(outside_file("spec-bench.jsonl")),
    "humaneval": lambda: read_prompts(outside_file("humaneval.jsonl")),
}


@pytest.fixture(scope="module", params=[SMOLLM2[1], *VOCABULARIES])
def tokenizers(request, tmp_path_factory):
    """Returns our tokenizer for a GGUF file, its end tokens, and llama.cpp's tokenizer."""
    file = file_of(request.param)
    folder = tmp_path_factory.mktemp("tokenizer")
    ends = save_tokenizer(GgufFile(file), folder)
    return load_tokenizer(file.name, folder), tuple(ends), llama_cpp(file, vocabulary_only=True)


@pytest.mark.parametrize("source", TEXTS)
def test_tokens_are_llama_cpps(tokenizers, source):
    ours, _, theirs = tokenizers
    # After a token that swallows whitespace, we drop all of it, as the checkpoint's own tokenizer does.
    # llama.cpp drops only ASCII's.
    swallowing = [re.escape(token.content) for token in ours.added_tokens_decoder.values() if token.rstrip]
    before_wide_space = re.compile(rf"({'|'.join(swallowing) or '(?!)'})\s*(?![\x00-\x7f])\s")
    texts = [text for text in TEXTS[source]() if not before_wide_space.search(text)]
    assert len(texts) > 80
    assert [text for text in texts if ours.encode(text) != theirs.tokenize(text)] == []


def test_a_translated_draft_stays_aligned_with_each_vocabulary(tokenizers):
    ours, smollm3 = tokenizers[0], load_tokenizer(SMOLLM3, small_files(SMOLLM3))
    assert_stays_aligned(ours, smollm3)
    assert_stays_aligned(smollm3, ours)


def test_end_tokens_are_llama_cpps(tokenizers):
    _, ends, theirs = tokenizers
    assert ends == theirs.end_tokens()


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_means_what_it_does_in_llama_cpp(variant, tmp_path):
    file = tmp_path / "model.gguf"
    random_gguf(file, types=["F32"], **VARIANTS[variant]())
    ours = load(str(file), "portable").forward([Chunk(TOKENS[0], 0, [0, 1, 2, 3, 4], 150)])
    peer = llama_cpp(file, context=256)
    assert (ours - peer.forward(TOKENS[0], 0, 150)).std() < 0.005 * ours.std()  # llama.cpp has 16-bit KV.


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_means_what_it_does_in_llama_cpp(name, tmp_path):
    file = family_gguf(tmp_path / "model.gguf", family_model(name))
    ours = load(file, "portable").forward([Chunk(TOKENS[0], 0, [0, 1, 2, 3, 4], 150)])
    peer = llama_cpp(file, context=256)
    errors = (ours - peer.forward(TOKENS[0], 0, 150)).std(1) / ours.std()
    assert np.quantile(errors, 0.95) < 0.005  # llama.cpp's 16-bit KV may tip a choice of experts.


@needs_avx2
def test_in_float16_a_gguf_file_gives_the_same_bits_as_its_expansion():
    file = str(file_of(SMOLLM2[1]))
    engines = load(file, "tuned", dtype="float16"), load(str(locate(file)), "tuned")
    assert np.array_equal(*(engine.forward([Chunk(TOKENS[0][:30], 0, [0], 5)]) for engine in engines))


@pytest.fixture(scope="module")
def files():
    return list(map(file_of, SMOLLM2))


@pytest.fixture(scope="module")
def plain(files):
    """Returns the stages, some prompts, their answers when decoded plainly and alone, and the tokenizer."""
    large, small = files
    pair = check_pair(StageSpec(str(small)), StageSpec(str(large), threads=2))
    tokenizer = load_tokenizer(large.name, locate(pair.verify.model, weights=False))
    chats = ([{"role": "user", "content": question}] for question in QUESTIONS)
    prompts = [tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"] for chat in chats]
    drafter, verifier = load_drafter(pair.draft), load_verifier(pair.verify)
    answers = [Rig(None, verifier, "autoregressive").generate([prompt], 32)[0] for prompt in prompts]
    return drafter, verifier, prompts, answers, tokenizer


@pytest.mark.parametrize("policy", [name for name in get_args(PolicyName) if name != "autoregressive"])
def test_speculation_changes_no_answer(policy, plain):
    drafter, verifier, prompts, answers, _ = plain
    rig = Rig(drafter, verifier, policy, **{"length": 5} if policy == "fixed-length" else {})
    assert rig.generate(prompts, 32) == answers
    assert rig.total("accepted") > 20


@pytest.fixture(scope="module")
def api(files):
    large, small = files
    with serve({"verify.model": large, "draft.model": small}) as api:
        api.model = large.stem
        yield api


def test_the_cluster_streams_that_text(plain, api):
    *_, answers, tokenizer = plain
    assert "Q4_K + Q6_K" in api.stage("verify")["engine"] and "Q5_0" in api.stage("draft")["engine"]
    for question, answer in zip(QUESTIONS, answers, strict=True):
        chunks = api.chat(question, max_tokens=32, stream=True)
        assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == tokenizer.decode(answer)
    assert api.metric("accepted_tokens_total") > 20


@pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])
@pytest.mark.parametrize("client", agents.CLIENTS)
def test_real_clients_finish_a_two_step_tool_loop_and_a_typed_answer(api, client, stream):
    shop = agents.Shop()
    answer = agents.CLIENTS[client](api, shop, stream)
    assert shop.steps == [("find_order", "Ann"), ("order_status", shop.ORDER)]
    assert answer == agents.Delivery(order=shop.ORDER, city=shop.CITY)


def _tool(name, parameter):
    schema = {"type": "object", "properties": {parameter: {"type": "string"}}, "required": [parameter]}
    return {"type": "function", "function": {"name": name, "parameters": schema}}


@pytest.mark.parametrize("choice", ["auto", "required"])
def test_the_model_makes_the_one_call_that_it_means(api, choice):
    tools = [_tool("get_weather", "city")]
    (answer,) = api.chat(
        "What is the weather in Paris?", tools=tools, tool_choice=choice, max_tokens=200
    ).choices
    calls = [(call.function.name, call.function.arguments) for call in answer.message.tool_calls]
    assert calls == [("get_weather", '{"city": "Paris"}')]
    assert (answer.message.content, answer.finish_reason) == (None, "tool_calls")


def test_it_may_keep_an_escape(api):
    wish = r'Call save with exactly these arguments, keeping the escape: {"text": "gar\u00e7on"}'
    message = (
        api.chat(wish, tools=[_tool("save", "text")], tool_choice="required", max_tokens=60)
        .choices[0]
        .message
    )
    assert json.loads(message.tool_calls[0].function.arguments) == {"text": "garçon"}


def test_the_start_that_compiles_the_kernels_gives_the_same_bits_as_later_ones(tmp_path):
    file = tmp_path / "model.gguf"
    random_gguf(file)
    imports = "import hashlib; from tests.inference.test_engines import load, ragged_logits"
    digest = f"print(hashlib.sha256(ragged_logits(load('{file}', 'tuned'))).hexdigest())"
    command = [sys.executable, "-c", f"{imports}; {digest}"]
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    assert subprocess.check_output(command, env=env) == subprocess.check_output(command, env=env)
