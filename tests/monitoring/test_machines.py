"""What a server shows of its helpers and parts. A toy verifier reports them in its heartbeats."""

import contextlib
import math
import re
import subprocess
import time
from types import SimpleNamespace

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from cluster.console import summary
from deployments.framing import frame
from deployments.machine_status import Machines
from policies.costs.machines import measured_parts
from policies.costs.profile import Profile
from policies.simulator import simulate
from policies.tasks.task import Task
from protocol.layer_plan import HelperCosts
from protocol.messages import Heartbeat, LayersStatus
from tests.monitoring.test_page import MARKUP, opened
from tests.monitoring.test_prometheus import dashboard_queries, needs_prometheus, prometheus_of
from tests.support.client import eventually
from tests.support.models import WIDTH
from tests.support.stack import stack
from tests.support.toys import chaotic, toy_stages

HOST = MARKUP + '"\n\x1b[2J'  # A guest chooses its own host name.
HELPER = LayersStatus(
    name="helper-1", is_part=False, is_guest=True, node="192.0.2.7", host=HOST, pid=0, engine="tuned",
    memory_bytes=2**20, first_layer=0, end_layer=11, layers=24, busy_s=30.0, idle_s=10.0, idle_because=None,
    gain=1.75, expected_gain=1.9, link_s=0.005, costs=HelperCosts(24, 0.001, 0.002, 8192, 8192, 1e8, 0.005),
    spans=[(9.0, 8.0, 5), (1.2, 0.1, 32)],
)  # fmt: skip
STANDING_BY = replace(
    HELPER, name="helper-2", is_guest=False, host="edge", busy_s=0.0, gain=None, expected_gain=1.3,
    idle_because="another helper is faster", costs=None, spans=[],
)  # fmt: skip
FIRST_PART = replace(HELPER, name="part-1", is_part=True, pid=11, end_layer=8, expected_gain=None, costs=None)
LAST_PART = replace(
    FIRST_PART, name="part-2", is_guest=False, host="strong", pid=12, first_layer=8, end_layer=24, link_s=0.0
)
# This returns the colours in a canvas.
COLOURS = """canvas => {
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data, seen = new Set();
  for (let at = 0; at < data.length; at += 4) seen.add(data.slice(at, at + 3).join());
  return [...seen];
}"""
PROMPT_GREY, VERIFY_BLUE = "169,179,194", "43,108,176"


@pytest.fixture
def api():
    """Yields a client whose `report` sets the machines that the verifier's heartbeats list."""

    def logits(history):
        return chaotic(history, WIDTH)

    with stack(*toy_stages(logits, logits, WIDTH), api_key="s3cret") as api:
        api.machines = list  # Each heartbeat lists what this function returns.

        def send_heartbeat(channel):
            channel.write(frame(Heartbeat(0, 0.25, layers=api.machines())))

        def shown():
            stages = api.status()["stages"]
            return [entry["name"] for entry in stages["helpers"] + stages["verify"] if "name" in entry]

        def report(*machines):
            api.machines = lambda: list(machines)
            eventually(lambda: shown() == [machine.name for machine in machines], 10)

        api.servers["verify"]._loop._send_heartbeat = send_heartbeat
        api.report = report
        yield api


def test_status_lists_helpers_beside_an_unchanged_verifier_until_they_leave(api):
    fields = api.stage("verify").keys()
    api.report(HELPER, STANDING_BY)
    stages = api.status()["stages"]
    assert [verifier.keys() for verifier in stages["verify"]] == [fields]
    assert stages["helpers"][0] == {
        "lane": 0, "model": "verify", "up": True, "name": "helper-1", "guest": True, "node": "192.0.2.7",
        "host": HOST, "pid": None, "engine": "tuned", "memory_bytes": 2**20, "link_s": 0.005,
        "first_layer": 0, "end_layer": 11, "layers": 24, "busy_s": 30, "idle_s": 10, "idle_because": None,
        "gain": 1.75, "expected_gain": 1.9,
    }  # fmt: skip
    api.report()
    assert not [sample for sample in api.samples() if sample.name.startswith("tandem_machine")]


def test_each_part_is_an_entry_of_the_verify_stage_with_all_of_a_verifiers_fields(api):
    verifier = api.stage("verify")
    api.report(FIRST_PART, LAST_PART)
    parts = api.status()["stages"]["verify"]
    assert [(part["pid"], part["first_layer"], part["end_layer"]) for part in parts] == [
        (11, 0, 8),
        (12, 8, 24),
    ]
    for part in parts:
        assert part.keys() > verifier.keys()
        assert (part["up"], part["context"], part["kv_used"]) == (True, verifier["context"], 0.25)


def test_when_the_verifier_is_lost_its_parts_are_shown_as_down(api):
    api.report(FIRST_PART, LAST_PART)
    api.servers["verify"].close()
    eventually(lambda: not api.stage("verify")["up"], 10)
    assert [(part["up"], part["gain"]) for part in api.status()["stages"]["verify"]] == [(False, None)] * 2
    assert api.metric("machine_up") == 0 and math.isnan(api.metric("machine_gain_ratio"))


def test_when_the_verifier_is_lost_its_helpers_are_gone(api):
    api.report(HELPER)
    api.servers["verify"].close()
    eventually(lambda: not api.stage("verify")["up"], 10)
    assert api.status()["stages"]["helpers"] == []


def test_the_timeline_has_each_recent_pass_once_however_many_heartbeats_list_it(api):
    api.report(HELPER)
    time.sleep(1.2)
    (span,) = api.http.get("/status?timeline=true").json()["timeline"]
    assert (span["stage"], span["name"], span["tokens"]) == ("helper", "helper-1", 32)
    assert span["end"] - span["start"] == pytest.approx(1.1) and span["end"] <= -0.1


def test_idle_time_falls_only_when_a_machine_joins_anew():
    machines, shown = Machines(), []
    # The third report has the result of a pass of 2 s, and the last is from a new helper with the same name.
    for busy_s, idle_s in [(0, 10), (0, 11.5), (2, 10), (2, 10.5), (2, 12), (0, 1)]:
        machines.update([replace(HELPER, busy_s=busy_s, idle_s=idle_s)], now=0)
        shown.append(machines.status(machines.helpers[0])["idle_s"])
    assert shown == [10, 11.5, 11.5, 11.5, 12, 1]


def test_the_profile_has_the_measured_helpers_and_parts_and_simulates(api):
    def saved():
        profile = Profile.model_validate(api.http.get("/profile").json())
        result = simulate([Task(input_tokens=200)], profile, "adaptive", 5)
        return profile, [machine.name for machine in result.machines]

    assert saved()[0].version == 1
    api.report(HELPER, STANDING_BY)
    profile, names = saved()
    assert (profile.version, names) == (3, ["helper-1"])
    assert (profile.helpers[0].speed, profile.helpers[0].max_layers) == (0.5, 11)
    api.report(FIRST_PART, LAST_PART)
    profile, names = saved()
    assert (profile.version, names) == (3, ["part-1", "part-2"])
    # The first part was as busy as the last, with half as many layers.
    assert [(part.speed, part.link_s) for part in profile.parts] == [(0.5, 0.005), (1, 0)]


def test_parts_that_have_not_worked_yet_count_as_equal():
    parts = measured_parts([FIRST_PART, replace(LAST_PART, busy_s=0.0)])
    assert [part.speed for part in parts] == [1, 1]


def test_the_start_up_summary_lists_the_parts_and_no_control_character(api, monkeypatch):
    api.report(FIRST_PART, LAST_PART)
    monkeypatch.setattr(summary, "_status", lambda settings: api.status())
    parts = summary._await_stages(SimpleNamespace(await_drafters=False))["verify"]
    _, capacity, first, last = summary._stage_details(parts)
    assert capacity.startswith("2 MB in memory")
    assert first == f'part-1: layers 0 to 7 on {MARKUP}"[2J, 1 MB'
    assert last == "part-2: layers 8 to 23 on strong, 1 MB"


@needs_prometheus
def test_the_dashboard_shows_each_machines_figures(api, tmp_path):
    api.report(HELPER)
    body = api.http.get("/metrics").content
    subprocess.run(["promtool", "check", "metrics"], input=body, check=True)
    assert api.metric("machine_up", machine="helper-1", name=HOST) == 1

    def busy_for_three_quarters():
        seconds = time.monotonic() - began
        return [replace(HELPER, busy_s=30 + 0.75 * seconds, idle_s=10 + 0.25 * seconds)]

    began = time.monotonic()
    api.machines = busy_for_three_quarters
    queries = [query for query in dashboard_queries() if "tandem_machine_" in query]
    with prometheus_of(api, tmp_path) as series_of:
        eventually(
            lambda: all(math.isfinite(sum(v for _, v in series_of(q)) or math.nan) for q in queries), 60
        )
        found = {re.search(r"machine_(\w+)", query)[1]: series_of(query) for query in queries}
    assert {labels["machine"] for ((labels, _),) in found.values()} == {"helper-1"}
    assert {name: value for name, ((_, value),) in found.items()} == pytest.approx(
        {
            "end_layer": 11,
            "busy_seconds_total": 0.75,
            "idle_seconds_total": 0.25,
            "gain_ratio": 1.75,
            "link_seconds": 0.005,
            "up": 1,
        },
        rel=0.01,
    )


def test_the_page_shows_each_machine_with_its_passes_and_its_host_as_text(api):
    with contextlib.contextmanager(opened)(api) as page:
        rows, canvases = page.locator("#layer-figures tr"), page.locator("#machines canvas")
        expect(page.locator("#layers")).to_be_hidden()

        api.report(HELPER, STANDING_BY)
        expect(rows).to_have_count(2)
        assert [row.locator("td").all_text_contents() for row in rows.all()] == [
            [f"helper-1 on {HOST} (guest)", "0 to 10 of 24", "5.0 ms", "30.0 s (75%)", "10.0 s (25%)",
             "1.75× the server alone", "in use"],
            ["helper-2 on edge", "0 to 10 of 24", "5.0 ms", "0.0 s (0%)", "10.0 s (100%)",
             "1.30× the server alone, planned", "idle: another helper is faster"],
        ]  # fmt: skip
        assert page.locator("img").count() == 0 and page.title() == "Tandem"
        eventually(lambda: PROMPT_GREY in canvases.first.evaluate(COLOURS), 30)
        assert PROMPT_GREY not in canvases.last.evaluate(COLOURS)

        api.report(FIRST_PART, LAST_PART)
        expect(page.locator("#machines b")).to_have_text(["part-1", "part-2"])
        expect(rows.last).to_contain_text("8 to 23 of 24")
        eventually(lambda: VERIFY_BLUE in canvases.first.evaluate(COLOURS), 30)

        api.servers["verify"].close()
        expect(page.get_by_role("alert")).to_contain_text("The verifier is down")
        expect(page.locator("#machines small")).to_have_text(["down", "down"])
