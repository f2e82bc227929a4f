"""SmolLM3-3B on its real weights, with the draft that `--draft auto` finds: make test-real"""

import gc
import json
from functools import partial

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.servers import free_port
from inference.engines.interface import Chunk
from inference.loading import load_engine, load_verifier
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.support.client import Client
from tests.support.coding_agents import AFTER, BEFORE, chat_loop, tool_runner
from tests.support.ray_nodes import TANDEM, launched
from tests.support.real_models import SMOLLM2, SMOLLM3, smollm3_on_a_fixed_day
from tests.support.toys import Rig

pytestmark = [pytest.mark.real, pytest.mark.timeout(1200)]
QUESTION = "Write a Python function that merges two sorted lists."
WEATHER = "What is the weather in Paris?"
TOOL = {"name": "get_weather", "description": "Gets the weather in a city."}
SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
BUDGET = 12  # tokens of reasoning


def prompt_tokens():
    chat = [{"role": "user", "content": QUESTION}]
    tokenizer = AutoTokenizer.from_pretrained(smollm3_on_a_fixed_day())
    return tokenizer.apply_chat_template(chat, add_generation_prompt=True, enable_thinking=False)["input_ids"]


def spec_of(dtype):
    spec = StageSpec(smollm3_on_a_fixed_day(), dtype=dtype, threads=2, kv_memory_mb=64)
    return check_pair(StageSpec("lookup"), spec).verify


def computing_in_float32(model):
    """Widens each module's weights only while it runs, so that the model stays at half the size."""

    def convert(dtype, module, *_):
        module.to(dtype)

    for module in model.modules():
        if list(module.parameters(recurse=False)):
            module.register_forward_pre_hook(partial(convert, torch.float32))
            module.register_forward_hook(partial(convert, torch.bfloat16))
    return model


@torch.no_grad()
def test_log_probabilities_are_transformers():
    tokens = prompt_tokens()
    logits = load_engine(spec_of("auto")).forward([Chunk(tokens, 0, [0, 1, 2], len(tokens))])
    gc.collect()  # The engine's 6 GB are freed before transformers takes as many.
    model = computing_in_float32(AutoModelForCausalLM.from_pretrained(SMOLLM3, dtype=torch.bfloat16))
    expected = model(torch.tensor([tokens])).logits[0].log_softmax(1)
    torch.testing.assert_close(torch.tensor(logits).log_softmax(1), expected, atol=5e-3, rtol=0)


@pytest.fixture(scope="module")
def api():
    model, port = smollm3_on_a_fixed_day(), free_port()
    command = [TANDEM, "serve", model, "--draft", "auto", "--port", str(port), "verify.dtype=int4"]
    with launched(command, Client(port, model), start_s=900) as client:
        yield client


def test_the_draft_changes_no_token(api):
    assert api.stage("draft")["model"] == SMOLLM2[1]
    prompt, tokenizer = prompt_tokens(), AutoTokenizer.from_pretrained(SMOLLM3)
    plain = Rig(None, load_verifier(spec_of("int4")), "autoregressive")
    for sampling in ({"temperature": 0}, {"temperature": 0.6, "top_p": 0.95, "seed": 7}):
        drafted = api.complete(prompt, max_tokens=48, **sampling).choices[0].text
        assert drafted == tokenizer.decode(plain.generate([prompt], 48, **sampling)[0])
    assert api.stage("draft")["accepted_tokens"]["model"] > 15


def on_chat(api):
    tools = [{"type": "function", "function": TOOL | {"parameters": SCHEMA}}]
    message = api.chat(WEATHER, {"thinking_token_budget": BUDGET}, tools=tools).choices[0].message
    call = message.tool_calls[0].function
    return message.reasoning_content, call.name, json.loads(call.arguments)


def on_responses(api):
    tools = [TOOL | {"type": "function", "parameters": SCHEMA}]
    # This API has no budget for reasoning. The cap is only there to end a model that rambles.
    reasoning, *_, call = api.openai.responses.create(
        model=api.model, input=WEATHER, tools=tools, temperature=0, max_output_tokens=1500
    ).output
    return reasoning.content[0].text, call.name, json.loads(call.arguments)


def on_messages(api):
    reasoning, *_, call = api.anthropic.messages.create(
        model=api.model,
        max_tokens=300,
        messages=[{"role": "user", "content": WEATHER}],
        tools=[TOOL | {"input_schema": SCHEMA}],
        thinking={"type": "enabled", "budget_tokens": BUDGET},
        extra_body={"temperature": 0},
    ).content
    return reasoning.thinking, call.name, call.input


@pytest.mark.parametrize("ask", [on_chat, on_responses, on_messages])
def test_it_reasons_and_then_calls_a_tool(api, ask):
    reasoning, name, arguments = ask(api)
    assert reasoning.strip() and "think>" not in reasoning
    assert (name, arguments) == ("get_weather", {"city": "Paris"})


@pytest.mark.parametrize("agent", [tool_runner, chat_loop])
def test_an_agent_reads_a_file_changes_it_and_reports(api, agent, tmp_path):
    (file := tmp_path / "greeting.txt").write_text(BEFORE)
    report = agent(api, tmp_path)
    assert file.read_text() == AFTER and "goodbye" in report.lower()
