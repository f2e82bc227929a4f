"""Faults on real Ray nodes. Each disturbed stream is compared with an undisturbed one."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import openai
import psutil
import pytest

from tests.support.client import eventually
from tests.support.families import family_model
from tests.support.models import POISON, tiny_pair
from tests.support.ray_nodes import SERVE, ray_nodes, serve

TOKENS = 1500


@pytest.fixture(scope="module", params=["attention", pytest.param("recurrent", marks=pytest.mark.slow)])
def pair(request, tiny, tmp_path_factory):
    """The settings of a pair whose verifier has KV for 2048 tokens, so one stream fits and two do not."""
    if request.param == "attention":
        return {"verify.model": tiny.fragile, "draft.model": tiny.draft, "verify.kv_memory_mb": 2}
    model = family_model("qwen3_5", head_dim=64, linear_key_head_dim=32, linear_value_head_dim=32)
    recurrent = tiny_pair(tmp_path_factory.mktemp("recurrent"), model)
    return {"verify.model": recurrent.fragile, "draft.model": recurrent.draft, "verify.kv_memory_mb": 4}


@pytest.fixture(scope="module")
def nodes(pair):
    with ray_nodes({"SBS": 1}, {"MBS": 1}) as started:
        yield started


def settings_for(pair, **more):
    return pair | {"speculation.length": 3, "recovery_s": 60} | more


@pytest.fixture(scope="module")
def running(nodes, pair):
    with serve(settings_for(pair), "--address", nodes.address) as client:
        client.expected = text_of(client)
        yield client


@pytest.fixture
def api(running):
    eventually(running.ready)
    yield running
    eventually(running.holds_nothing)


def text_of(api, fault=lambda: None, seed=7, tokens=TOKENS):
    """Streams a seeded answer, and calls `fault` once it is under way."""
    extra = {"ignore_eos": True, "logit_bias": {POISON: -100}}
    options = {"include_usage": True}
    text = ""
    for chunk in api.complete(
        "hello", extra, max_tokens=tokens, temperature=1, seed=seed, stream=True, stream_options=options
    ):
        text += chunk.choices[0].text if chunk.choices else ""
        if fault and len(text) > 30:
            fault()
            fault = None
    api.usage = chunk.usage
    assert chunk.usage.completion_tokens == tokens
    return text


def accepted(api):
    """Returns how many draft tokens were accepted in the last stream of `text_of`."""
    return api.usage.completion_tokens_details.accepted_prediction_tokens


def assert_drafting_resumes(api):
    """Checks that the fault cost the last stream its drafts, and that a new stream has them again."""
    accepted_during_fault = accepted(api)
    eventually(api.ready)
    assert text_of(api) == api.expected
    assert accepted(api) > TOKENS / 3
    assert accepted_during_fault < 0.7 * accepted(api), "the fault came too late to matter"


@contextlib.contextmanager
def stopped(*pids):
    """Freezes these processes until the block ends."""
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)


def test_each_stage_is_on_its_node_and_they_overlap(api, nodes):
    assert [[api.stage(name)["node"]] for name in ("draft", "verify")] == [nodes.ids("SBS"), nodes.ids("MBS")]
    raylets = [
        psutil.Process(pid).ppid()
        for pid in (api.status()["lanes"][0]["pid"], api.stage("verify")["pid"], api.stage("draft")["pid"])
    ]
    assert raylets[0] == raylets[1] != raylets[2]
    api.complete(["a", "b", "c", "d"] * 4, {"ignore_eos": True}, max_tokens=200)
    spans = api.http.get("/status", params={"timeline": True}).json()["timeline"]
    drafts = [span for span in spans if span["stage"] == "draft"]
    verifies = [span for span in spans if span["stage"] == "verify"]

    def overlaps_a_verify_pass(draft):
        return any(draft["start"] < verify["end"] and verify["start"] < draft["end"] for verify in verifies)

    assert sum(map(overlaps_a_verify_pass, drafts)) >= 10


def test_the_sbs_node_is_checked_and_timed_as_a_helper(api, nodes):
    def helpers():
        return [helper for helper in api.status()["stages"]["helpers"] if helper["expected_gain"]]

    (helper,) = eventually(helpers)
    assert ([helper["node"]], helper["pid"]) == (nodes.ids("SBS"), api.stage("draft")["pid"])
    assert helper["busy_s"] > 0 and not helper["guest"]


def test_the_drafter_dies(api):
    pid = api.stage("draft")["pid"]
    assert text_of(api, lambda: os.kill(pid, signal.SIGKILL)) == api.expected
    assert_drafting_resumes(api)
    assert api.stage("draft")["pid"] != pid


def test_the_drafter_hangs_and_its_late_draft_is_dropped(api):
    def drafter_if_down():
        drafter = api.stage("draft")
        return None if drafter["up"] else drafter

    pid = api.stage("draft")["pid"]
    with contextlib.ExitStack() as hang:
        assert text_of(api, lambda: hang.enter_context(stopped(pid))) == api.expected
        frozen = eventually(drafter_if_down)
        assert (frozen["host"], frozen["acceptance_rate"]) == (socket.gethostname(), None)
        assert re.search("silent|due|not linked", frozen["idle_because"])
    assert_drafting_resumes(api)
    assert sum(api.stage("draft")["accepted_tokens"].values()) == api.metric("accepted_tokens_total")


def test_the_drafter_slows_down(api):
    pid = api.stage("draft")["pid"]
    done = threading.Event()

    def throttle():
        for _ in range(200):
            with stopped(pid):
                if done.wait(0.3):
                    return
            time.sleep(0.003)

    thread = threading.Thread(target=throttle)
    try:
        assert text_of(api, thread.start) == api.expected
    finally:
        done.set()
        thread.join()
    assert_drafting_resumes(api)


def test_the_drafters_node_is_cut_off(api):
    """Nothing on the node answers and no connection is reset, so only silence can end the link."""
    pid = api.stage("draft")["pid"]
    raylet_pid = psutil.Process(pid).ppid()
    lost_before = api.metric("fallbacks_total", cause="draft_lost")
    with contextlib.ExitStack() as cut:
        assert text_of(api, lambda: cut.enter_context(stopped(pid, raylet_pid))) == api.expected
        eventually(lambda: api.metric("fallbacks_total", cause="draft_lost") > lost_before)
    assert_drafting_resumes(api)


def test_the_verifier_dies(api):
    pid = api.stage("verify")["pid"]

    def kill():
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: api.http.get("/health").status_code == 503)
        assert api.status()["plan"]["waiting"] == 1

    assert text_of(api, kill) == api.expected


def test_the_controller_dies(api):
    pid = api.status()["lanes"][0]["pid"]
    assert text_of(api, lambda: os.kill(pid, signal.SIGKILL)) == api.expected
    assert api.metric("resubmissions_total") >= 1


def test_a_grammar_holds_through_the_death_of_the_verifier_and_then_of_the_controller(api):
    def constrained_stream():
        extra = {"structured_outputs": {"regex": "([a-f]{3}-[0-9]{2};){200}"}}
        return api.complete("x", extra, max_tokens=TOKENS, temperature=1, seed=5, stream=True)

    expected = "".join(chunk.choices[0].text for chunk in constrained_stream())
    text = ""
    # Each process is killed once the text has reached the length that is its key.
    victims = {1: api.stage("verify")["pid"], 700: api.status()["lanes"][0]["pid"]}
    for chunk in constrained_stream():
        text += chunk.choices[0].text
        if victims and len(text) >= min(victims):
            os.kill(victims.pop(min(victims)), signal.SIGKILL)
    assert text == expected and re.fullmatch("([a-f]{3}-[0-9]{2};){200}", text)


def test_a_client_that_offers_http_2_is_answered_over_http_1(api):
    upgrade = {
        "Connection": "Upgrade, HTTP2-Settings",
        "Upgrade": "h2c",
        "HTTP2-Settings": "AAMAAABkAAQAAP__",
    }
    response = api.http.post("/v1/completions", json={"prompt": "hi", "max_tokens": 1}, headers=upgrade)
    assert (response.status_code, response.http_version) == (200, "HTTP/1.1")


def test_kv_runs_out(api):
    alone = [api.expected, text_of(api, seed=8)]
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda seed: text_of(api, seed=seed), (7, 8))) == alone
    assert api.metric("fallbacks_total", cause="preempted") > 0


def test_a_request_that_makes_the_verifier_raise_fails_alone(api):
    def poison():
        with pytest.raises(openai.InternalServerError, match="not finite"):
            api.complete("a whispered prompt<poison>")

    assert text_of(api, poison) == api.expected
    eventually(lambda: "not finite" in api.log())  # The failure has now been logged, with its traceback.
    shown = api.log() + api.http.get("/metrics").text + api.http.get("/status?timeline=true").text
    assert "whispered" not in shown
    assert not re.search(r"\D+".join(map(str, b"whispered")), shown)  # Nor does it appear as token ids.


@pytest.mark.parametrize("stream", [True, False])
def test_a_hang_up_frees_both_stages(api, stream):
    before = api.metric("output_tokens_total")
    request = {"extra": {"ignore_eos": True}, "max_tokens": 2000, "n": 16}
    if stream:
        with api.complete("hello", stream=True, **request) as chunks:
            next(chunks)
    else:
        with pytest.raises(openai.APITimeoutError):
            api.complete("hello", timeout=0.5, **request)
    eventually(lambda: api.status()["lanes"][0]["sequences"] == 0 and api.holds_nothing())
    assert api.metric("output_tokens_total") - before < 16 * 2000


def test_the_whole_sbs_node_goes(api, nodes):
    assert text_of(api, lambda: nodes.remove(*nodes.ids("SBS"))) == api.expected
    eventually(lambda: not api.stage("draft")["up"])
    assert api.http.get("/health").status_code == 200
    assert text_of(api) == api.expected
    nodes.add({"SBS": 1})
    assert_drafting_resumes(api)
    assert [api.stage("draft")["node"]] == nodes.ids("SBS")


def test_redeploying_drains_and_then_a_lost_verifier_has_a_deadline(api, nodes, pair):
    recovery_s = 20  # The new gateway may be up some seconds before the new verifier.
    # A stream must end within drain_s, even while the new replicas take the CPU.
    few_tokens = TOKENS // 5
    pid = api.stage("verify")["pid"]
    expected = text_of(api, tokens=few_tokens)
    changed = settings_for(pair, recovery_s=recovery_s)
    command = [SERVE, "run", "--non-blocking", "--address", nodes.address, "cluster.app"]
    command += [f"{key}={value}" for key, value in changed.items()]
    with ThreadPoolExecutor() as pool:
        redeployment = pool.submit(subprocess.call, command, timeout=200)
        while not (redeployment.done() and api.ready() and api.stage("verify")["pid"] != pid):
            assert text_of(api, tokens=few_tokens) == expected
        assert redeployment.result() == 0
    with pytest.raises(openai.APIError, match=rf"verifier was (un)?available for {recovery_s} s"):
        text_of(api, lambda: nodes.remove(*nodes.ids("MBS")))
    nodes.add({"MBS": 1})
