"""Several API keys on one server, and what the log, the metrics and `timings` say of each request."""

import json
import logging
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest

from cluster.settings.loader import load_settings
from cluster.settings.schema import SettingsError
from deployments.api.limits import Limits
from tests.deployments.test_limits import ENDLESS, slow
from tests.support.client import Client, eventually
from tests.support.models import WIDTH
from tests.support.stack import stack
from tests.support.toys import toy_stages

KEYS = {"ann": "one", "bob": "two"}
SECRET = "a secret prompt " * 5


@pytest.fixture(scope="module")
def ann():
    stages = toy_stages(slow, slow, WIDTH, blocks=2**14, context=2**15)
    with stack(
        *stages, api_key=KEYS, limits=Limits(queue_depth=4), length=2, max_sequences=2, log_style="json"
    ) as api:
        yield api


@pytest.fixture
def lines(caplog):
    caplog.set_level(logging.INFO, "tandem.requests")
    return lambda: [
        json.loads(record.message) for record in caplog.records if record.name == "tandem.requests"
    ]


def test_one_keys_many_requests_do_not_starve_anothers_one_and_lose_nothing_by_it(ann, lines):
    expected = ann.complete("1", {"ignore_eos": True}, max_tokens=300).choices[0].text
    flood = ann.complete(list("0123"), {"ignore_eos": True}, max_tokens=ENDLESS["max_tokens"], stream=True)
    eventually(lambda: ann.status()["plan"]["waiting"] == 2)
    with pytest.raises(openai.RateLimitError):
        ann.complete("more")
    assert Client(ann.http.base_url.port, "toy", KEYS["bob"]).complete("hi").usage.completion_tokens == 16
    assert ann.metric("fallbacks_total", cause="preempted") == 1
    text = ""
    while len(text) < len(expected):
        text += "".join(choice.text for choice in next(flood).choices if choice.index == 1)
    flood.close()
    assert text.startswith(expected)
    eventually(lambda: len(lines()) == 4)
    assert [(line["key"], line["status"]) for line in lines()] == [
        ("ann", 200),
        ("ann", 429),
        ("bob", 200),
        ("ann", 499),
    ]
    assert ann.metric("finished_total", reason="cancelled") == 4 and ann.gateways[0].lanes.load_of(0) == 0


def test_the_log_the_response_and_the_metrics_agree_and_hold_no_text(ann, lines):
    ann.complete(SECRET)
    before = ann.metric("prompt_tokens_total")
    raw = ann.openai.completions.with_raw_response.create(model="toy", prompt=SECRET, temperature=0)
    answer = raw.parse()
    line = eventually(lambda: lines()[1:])[0]
    usage, timings = answer.usage, answer.timings
    assert answer.id == f"cmpl-{line['id']}" and raw.headers["Tandem-Request-Id"] == line["id"]
    assert line["tokens_in"] == usage.prompt_tokens == timings["cache_n"] + timings["prompt_n"]
    assert line["tokens_in"] == ann.metric("prompt_tokens_total") - before
    assert line["cached"] == usage.prompt_tokens_details.cached_tokens == timings["cache_n"] > 0
    assert (
        line["accepted"]
        == usage.completion_tokens_details.accepted_prediction_tokens
        == timings["draft_n_accepted"]
        > 0
    )
    assert (line["tokens_out"], line["finish"], line["route"]) == (
        timings["predicted_n"],
        "length",
        "/v1/completions",
    )
    assert 0 < line["queue_ms"] + line["prompt_ms"] + line["decoding_ms"] <= line["total_ms"] + 2
    assert timings["predicted_per_second"] == pytest.approx(15_000 / timings["predicted_ms"], rel=0.01)
    assert ann.metric("plain_decoding_seconds_total") > 0 < ann.metric("decoding_seconds_total")
    ann.http.post("/a-secret%0Apath", json={"secret": 1})
    assert "secret" not in str(eventually(lambda: lines()[2:] and lines()))


def test_time_in_the_queue_is_told_from_time_in_the_prompt(ann):
    with ThreadPoolExecutor(1) as pool:
        ahead = pool.submit(ann.complete, ["a", "b"], {"ignore_eos": True}, max_tokens=200)
        eventually(lambda: ann.status()["plan"]["running"] == 2)
        *_, last = ann.chat("hi", max_tokens=2, stream=True)
    assert last.timings["queue_ms"] > last.timings["prompt_ms"]
    assert last.timings["queue_ms"] > ahead.result().timings["queue_ms"]


def test_responses_and_messages_have_timings_too(ann):
    answers = (
        ann.openai.responses.create(model="toy", input="hi", max_output_tokens=3, temperature=0),
        ann.anthropic.messages.create(
            model="toy", messages=[{"role": "user", "content": "hi"}], max_tokens=1
        ),
    )
    assert [answer.timings["predicted_n"] for answer in answers] == [3, 1]


def test_keys_in_each_form_of_the_settings():
    for args, environment in (
        ({"api_keys": KEYS}, {}), ({"api_keys.ann": "one"}, {"TANDEM_API_KEYS__BOB": "two"}),
        ({}, {"TANDEM_API_KEYS": "ann=one, bob=two,"}),
    ):  # fmt: skip
        assert load_settings(args, environment).keys == KEYS
    for bad in ("hunter2", "a=hunter2,b=hunter2", "a=1,a=hunter2", "a b=hunter2", "a="):
        with pytest.raises(SettingsError, match="api_keys") as refusal:
            load_settings({"api_keys": bad}, {})
        assert "hunter2" not in str(refusal.value)
