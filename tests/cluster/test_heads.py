"""A draft head on real Ray nodes."""

import json
import os
import signal

import pytest

from tests.cluster.test_doctor import doctor
from tests.deployments.test_faults import text_of
from tests.support.client import eventually
from tests.support.heads import qwen_with_mtp
from tests.support.ray_nodes import ray_nodes, serve

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def qwen(tmp_path_factory):
    return qwen_with_mtp(tmp_path_factory.mktemp("qwen"))[0]


def test_a_model_with_mtp_layers_needs_no_draft_and_no_second_node(qwen):
    settings = {"verify.model": qwen, "speculation.length": 2}
    with ray_nodes({"MBS": 1}) as nodes, serve(settings, "--address", nodes.address) as api:
        head, verifier = api.stage("draft"), api.stage("verify")
        assert (head["model"], head["pid"]) == ("mtp", verifier["pid"])

        expected = text_of(api, tokens=600)
        assert api.usage.completion_tokens_details.rejected_prediction_tokens > 600
        assert text_of(api, lambda: os.kill(verifier["pid"], signal.SIGKILL), tokens=600) == expected
        eventually(api.ready)
        assert api.stage("draft")["pid"] == api.stage("verify")["pid"] != verifier["pid"]

        schema = {"type": "object", "properties": {"a": {"enum": ["x", "yz"]}}, "required": ["a"]}
        strict = {"name": "s", "strict": True, "schema": schema | {"additionalProperties": False}}
        reply = api.chat("hi", response_format={"type": "json_schema", "json_schema": strict}, max_tokens=200)
        assert json.loads(reply.choices[0].message.content)["a"] in ("x", "yz")
        eventually(api.holds_nothing)


def test_the_doctor_says_that_a_head_of_random_weights_does_not_work(qwen):
    result = doctor(qwen, "verify.kv_memory_mb=16", "--json")
    [failed] = [finding for finding in json.loads(result.stdout)["findings"] if not finding["ok"]]
    assert failed["subject"] == "head" and "does not work" in failed["text"] and result.returncode == 1
    assert "The draft " in result.stdout
