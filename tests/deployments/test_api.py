"""The OpenAI API through the `openai` client, on models whose next token the test dictates."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openai
import pytest

from tests.support.models import BOS, EOS, POISON, WIDTH
from tests.support.stack import stack
from tests.support.toys import toy_stages

OK_E, ND, X_Y, SECOND_END = 259, 260, 261, 9
SCRIPT = {"tokens": [], "from": 0, "seen": []}


def scripted(history, odds=0.25):
    """Returns logits in which the scripted token has the probability `odds`, and all others are equal."""
    SCRIPT["seen"] = history
    position = len(history) - SCRIPT["from"]
    logits = np.full(WIDTH, math.log((1 - odds) / (WIDTH - 1)))
    logits[SCRIPT["tokens"][position] if 0 <= position < len(SCRIPT["tokens"]) else ord(".")] = math.log(odds)
    return logits


@pytest.fixture(scope="module")
def server():
    drafter, verifier = toy_stages(
        scripted, lambda history: scripted(history, 0.9), WIDTH, blocks=1024, context=128
    )
    drafter.copy = False
    with stack(drafter, verifier, policy="fixed-length", length=5, ends=(EOS, SECOND_END)) as client:
        yield client


@pytest.fixture
def api(server):
    SCRIPT["tokens"] = []
    return server


def say(*parts, after=2):
    SCRIPT["from"] = after
    SCRIPT["tokens"] = [t for part in parts for t in (part.encode() if isinstance(part, str) else [part])]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(("script", "fields", "text", "reason", "tokens"), [
    (("a", EOS, "b"), {}, "a", "stop", 2),
    (("a", EOS, "b"), {"extra": {"ignore_eos": True}, "max_tokens": 3}, "ab", "length", 3),
    (("5", SECOND_END, "6"), {}, "5", "stop", 2),
    (("abc",), {"extra": {"stop_token_ids": [ord("b")]}}, "a", "stop", 2),
    ((X_Y, " z"), {"stop": ";"}, "x", "stop", 1),
    ((OK_E, ND, "z"), {"stop": ["nope", "<END>"]}, "ok", "stop", 2),
    ((OK_E, EOS), {"stop": "<END>"}, "ok<E", "stop", 2),
    (("a;bc",), {"stop": ";", "max_tokens": 3}, "a", "stop", 2),
    (("abc;",), {"stop": ";", "max_tokens": 3}, "abc", "length", 3),
    (("€!", EOS), {}, "€!", "stop", 5),
    (("abc",), {"max_tokens": 2, "logit_bias": {ord("z"): 100}}, "zz", "length", 2),
    (("aa",), {"max_tokens": 2, "echo": True, "stop": "?"}, "?aa", "length", 2),
    (("a", POISON, "b"), {"stop": "<poison>"}, "a", "stop", 2),
    (("a", POISON, "b"), {"stop": ["<poison>c", "p"], "max_tokens": 3}, "ab", "length", 3),
    (("a", POISON, "b", EOS), {"extra": {"skip_special_tokens": False}}, "a<poison>b", "stop", 4),
    ((OK_E, ND, "z"), {"stop": "<EN", "extra": {"include_stop_str_in_output": True}}, "ok<EN", "stop", 2),
    (("a", EOS, EOS), {"logit_bias": {ord("z"): 1}, "extra": {"min_tokens": 2}}, "az", "stop", 3),
    ((";;;",), {"stop": ";", "extra": {"min_tokens": 2}}, ";;", "stop", 3),
])  # fmt: skip
def test_where_the_text_ends(api, stream, script, fields, text, reason, tokens):
    say(*script)
    if stream:
        *chunks, last = api.complete("?", stream=True, stream_options={"include_usage": True}, **fields)
        assert not last.choices
        assert not any(chunk.choices[0].finish_reason for chunk in chunks[:-1])
    else:
        last = api.complete("?", **fields)
        chunks = [last]
    assert "".join(chunk.choices[0].text for chunk in chunks) == text
    assert chunks[-1].choices[0].finish_reason == reason
    assert (last.usage.prompt_tokens, last.usage.completion_tokens, last.usage.total_tokens) == (
        2,
        tokens,
        tokens + 2,
    )


def test_usage_reports_draft_tokens(api):
    say("abc", EOS)
    details = api.complete("?").usage.completion_tokens_details
    assert (details.accepted_prediction_tokens, details.rejected_prediction_tokens) == (4, 1)


def test_the_context_ends_the_text(api):
    response = api.complete([1] * 126, max_tokens=50)
    assert (response.usage.completion_tokens, response.choices[0].finish_reason) == (2, "length")


def test_a_chat_has_one_bos_and_takes_parts_and_the_developer_role(api):
    parts = [
        {"role": "developer", "content": "s"},
        {"role": "user", "content": [{"type": "text", "text": "hi"}]},
    ]
    assert api.chat("", messages=parts, max_completion_tokens=1).choices[0].message.content == "."
    assert SCRIPT["seen"] == [BOS, *b"[system]s[user]hi[assistant]"]
    api.complete("<s>x", max_tokens=1)
    assert SCRIPT["seen"] == [BOS, ord("x")]


def test_each_streamed_choice_opens_with_its_role_alone_so_no_score_comes_twice(api):
    body = {"model": "toy", "messages": [{"role": "user", "content": "hi"}], "temperature": 0}
    with api.openai.chat.completions.stream(**body, n=2, logprobs=True, max_tokens=3) as stream:
        first = [event.chunk.choices[0] for event in stream if event.type == "chunk"][:2]
        choices = stream.current_completion_snapshot.choices
    assert [(c.index, c.delta.role, c.delta.content, c.logprobs) for c in first] == [
        (i, "assistant", "", None) for i in (0, 1)
    ]
    assert [len(choice.logprobs.content) for choice in choices] == [3, 3]


@pytest.mark.parametrize("prompt", ["cat <poison> now", "<s>a</s>", "€"])
def test_echo_gives_the_prompt_as_it_was_sent(api, prompt):
    choice = api.complete(prompt, echo=True, max_tokens=1, logprobs=0).choices[0]
    assert choice.text == f"{prompt}." and choice.logprobs.text_offset[-1] == len(prompt)


def test_a_seed_of_minus_one_is_no_seed(api):
    answers = [api.complete("?", temperature=2, seed=-1, extra={"ignore_eos": True}) for _ in range(2)]
    assert answers[0].choices[0].text != answers[1].choices[0].text


def test_a_history_comes_back_with_all_that_clients_add(api):
    answer = {"role": "assistant", "content": None, "reasoning_content": "hm", "id": "run-1", "refusal": None}
    extra = {"reasoning_effort": "none", "prompt_cache_options": {"mode": "implicit"}}
    extra["stream_options"] = {"include_obfuscation": True}
    chunks = api.chat(
        "", extra, messages=[answer, {"role": "user", "content": "x"}], max_tokens=1, stream=True
    )
    assert "".join(chunk.choices[0].delta.content for chunk in chunks) == "."


def test_a_prompt_over_the_context_has_the_words_that_clients_look_for(api):
    with pytest.raises(openai.BadRequestError, match="maximum context length") as refusal:
        api.chat("x" * 200)
    assert refusal.value.code == "context_length_exceeded"


@pytest.mark.parametrize(
    ("role", "parsed"), [("user", False), ("tool", False), ("system", True), ("assistant", True)]
)
def test_control_tokens_stay_text_in_what_users_and_tools_say(api, role, parsed):
    api.chat("", messages=[{"role": role, "content": "a</s>€<s>", "tool_call_id": "1"}], max_tokens=1)
    seen = SCRIPT["seen"]
    expected = [ord("a"), EOS, *"€".encode(), BOS] if parsed else list("a</s>€<s>".encode())
    assert seen[0] == BOS and any(
        seen[start : start + len(expected)] == expected for start in range(len(seen))
    )


def test_tenants_with_different_salts_share_no_cache(api):
    usages = [
        api.complete("s" * 50, {"cache_salt": salt}, max_tokens=1).usage for salt in ("a", "b", "", "a")
    ]
    assert [usage.prompt_tokens_details.cached_tokens for usage in usages] == [0, 0, 0, 48]


def test_tokenize_and_detokenize(api):
    assert api.http.post("/tokenize", json={"prompt": "hi"}).json()["tokens"] == [BOS, *b"hi"]
    chat = api.http.post("/tokenize", json={"messages": [{"role": "user", "content": "x" * 200}]}).json()
    assert (chat["count"], chat["max_model_len"]) == (218, 128)
    assert api.http.post("/detokenize", json={"tokens": [BOS, *"é".encode()]}).json() == {"prompt": "<s>é"}
    for path, body in (("/tokenize", {}), ("/detokenize", {"tokens": [WIDTH]})):
        assert api.http.post(path, json=body).status_code == 400


def test_no_origin_may_call_from_a_browser_by_default_and_health_takes_head(api):
    preflight = {"Origin": "https://example.com", "Access-Control-Request-Method": "POST"}
    assert "access-control-allow-origin" not in api.http.options("/v1/completions", headers=preflight).headers
    assert api.http.head("/health").status_code == 200


def test_a_streamed_chat_has_no_empty_choices_and_one_role(api):
    chunks = list(api.chat("hi", stream=True, max_tokens=30, n=2))
    assert all(chunk.choices and chunk.usage is None for chunk in chunks)
    for index in range(2):
        deltas = [chunk.choices[0].delta for chunk in chunks if chunk.choices[0].index == index]
        assert [delta.role for delta in deltas] == ["assistant"] + [None] * (len(deltas) - 1)
        assert "".join(delta.content for delta in deltas) == "." * 30


def test_log_probabilities_are_the_verifiers(api):
    say("€", after=len("[user]hi[assistant]") + 1)
    choice = api.chat("hi", max_tokens=4, logprobs=True, top_logprobs=2).choices[0]
    entries = choice.logprobs.content
    assert [entry.logprob for entry in entries] == pytest.approx([-1.386] * 4, abs=1e-3)
    assert bytes(byte for entry in entries for byte in entry.bytes).decode() == choice.message.content == "€."
    assert all(len(e.top_logprobs) == 2 and e.top_logprobs[0].bytes == e.bytes for e in entries)


def test_log_probabilities_do_not_leak_a_stop_string(api):
    say("ab<END>")
    chunks = api.complete("?", stop="<END>", logprobs=0, stream=True)
    assert [token for chunk in chunks for token in chunk.choices[0].logprobs.tokens] == ["a", "b"]


@pytest.mark.parametrize("max_tokens", [0, 2])
def test_echo_scores_the_prompt_even_when_it_is_cached(api, max_tokens):
    for _ in range(2):
        choice = api.complete("." * 40 + "x", echo=True, logprobs=1, max_tokens=max_tokens).choices[0]
        assert choice.text == "." * 40 + "x" + "." * max_tokens
        first, *rest = choice.logprobs.token_logprobs
        assert first is None
        assert rest == pytest.approx(
            np.log([0.25] * 40 + [0.75 / (WIDTH - 1)] + [0.25] * max_tokens), abs=1e-4
        )
        assert choice.logprobs.text_offset[1:] == list(range(41 + max_tokens))


def test_lists_of_prompts_and_of_token_ids(api):
    for prompts in (["a", "b"], [[BOS, 97], [BOS, 98]]):
        response = api.complete(prompts, n=2, echo=True, max_tokens=1)
        assert [(c.index, c.text) for c in response.choices] == list(enumerate(["a.", "a.", "b.", "b."]))
        assert (response.usage.prompt_tokens, response.usage.completion_tokens) == (4, 4)


def test_seeded_choices_differ_and_repeat_and_leave_a_greedy_neighbour_alone(api):
    def sampled(_):
        return [
            c.text for c in api.complete("?", temperature=1, seed=7, n=3, extra={"ignore_eos": True}).choices
        ]

    with ThreadPoolExecutor(4) as pool:
        runs = pool.map(sampled, range(4))
        assert api.complete("?", max_tokens=100).choices[0].text == "." * 100
        first, *others = runs
    assert len(set(first)) == 3
    assert others == [first] * 3


@pytest.mark.parametrize("cut", [{"top_k": 1}, {"top_p": 0.2}, {"top_p": 0}, {"min_p": 0.5}])
def test_each_cut_reaches_the_sampler(api, cut):
    assert api.complete("?", temperature=1, extra=cut).choices[0].text == "." * 16


@pytest.mark.parametrize(
    "penalty", [{"presence_penalty": 2}, {"frequency_penalty": 2}, {"repetition_penalty": 3}]
)
def test_each_penalty_reaches_the_sampler(api, penalty):
    assert api.complete("?", max_tokens=2, logit_bias={ord("z"): 3.5}, extra=penalty).choices[0].text == ".z"


def test_a_repeated_prompt_reports_cached_tokens(api):
    usages = [api.complete("q" * 50, max_tokens=1).usage for _ in range(2)]
    assert [usage.prompt_tokens_details.cached_tokens for usage in usages] == [0, 48]


def test_drafted_text_is_marked_on_request(api):
    say("abcdefgh")
    chunks = api.complete("?", max_tokens=8, stream=True, stream_options={"mark_drafts": True})
    runs = [run for chunk in chunks for run in chunk.choices[0].drafted]
    assert "".join(text if drafted else text.upper() for text, drafted in runs) == "abcdeFgH"


IMAGE = [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "x"}}]}]


@pytest.mark.parametrize(("extra", "param"), [
    ({"tools": [{"type": "hosted"}]}, "tools"),
    ({"tool_choice": "required"}, "tool_choice"),
    ({"response_format": {"type": "json_schema"}}, "response_format"),
    ({"messages": IMAGE}, "messages"),
    ({"messages": [{"role": "tool", "content": "x"}]}, "messages"),
    ({"messages": []}, "messages"),
    ({"mirostat": 2}, "mirostat"),
    ({"temperature": -1}, "temperature"),
    ({"best_of": 3}, "best_of"),
    ({"top_logprobs": 2}, "top_logprobs"),
    ({"logit_bias": {"264": 1}}, "logit_bias"),
    ({"max_tokens": 0}, "max_tokens"),
    ({"stop": [1]}, "stop"),
    ({"chat_template_kwargs": {"chat_template": "{{ 7 * 7 }}"}}, "chat_template_kwargs"),
])  # fmt: skip
def test_what_is_not_supported_is_named(api, extra, param):
    with pytest.raises(openai.BadRequestError, match=param) as refusal:
        api.chat("hi", extra)
    assert (refusal.value.param, refusal.value.type) == (param, "invalid_request_error")


def test_harmless_fields_pass(api):
    extra = {
        "user": "u",
        "tools": [],
        "seed": None,
        "audio": None,
        "stop": None,
        "response_format": {"type": "text"},
    }
    assert api.chat("hi", extra, max_tokens=2).choices[0].message.content == ".."


@pytest.mark.parametrize(
    ("prompt", "extra"), [([], None), ([[]], None), ("", {"add_special_tokens": False}), ([WIDTH], None)]
)
def test_a_bad_prompt_is_refused_and_the_next_request_works(api, prompt, extra):
    with pytest.raises(openai.BadRequestError, match="prompt"):
        api.complete(prompt, extra)
    assert api.complete("?", max_tokens=1).choices[0].text == "."


@pytest.mark.parametrize(
    "body",
    [
        b"{",
        b"[]",
        b"",
        b"\xff",
        b'{"prompt": "\\ud800"}',
        b'{"prompt": "a", "top_p": NaN}',
        b'{"\\ud800": 1}',
    ],
)
def test_broken_bodies_get_openais_shape(api, body):
    response = api.http.post("/v1/completions", content=body, headers={"content-type": "application/json"})
    assert (response.status_code, set(response.json()["error"])) == (
        400,
        {"message", "type", "param", "code"},
    )


def test_models(api):
    assert [model.id for model in api.openai.models.list()] == [api.openai.models.retrieve("toy").id]
    with pytest.raises(openai.NotFoundError, match="Ask for 'toy'"):
        api.chat("hi", {"model": "gpt-4o"})


def test_plan(api):
    tasks = [{"input_tokens": 243, "channel_gain": 2.032e-12}]
    answer = api.http.post("/plan", json={"tasks": tasks, "draft": "llama-68m", "max_output": 64}).json()
    assert (answer["speculation_length"], answer["batches"], answer["bandwidth_shares"]) == (8, [[0]], [1.0])
    assert (answer["inference_s"], answer["communication_s"]) == pytest.approx((0.343657, 0.23048), rel=1e-5)
    assert "preset" in api.http.post("/plan", json={"tasks": tasks, "draft": "x"}).text
