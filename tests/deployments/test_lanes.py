"""Two lanes on a Ray cluster of four nodes, one of which is lost."""

import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.deployments.test_faults import text_of
from tests.support.ray_nodes import SERVE, ray_nodes, serve


@pytest.mark.slow
def test_two_lanes_on_four_nodes(tiny):
    settings = {"verify.model": tiny.verify, "draft.model": tiny.draft, "lanes": 2}
    with ray_nodes({"MBS": 1}, {"MBS": 1}) as nodes:
        command = [
            SERVE,
            "run",
            "--address",
            nodes.address,
            "cluster.app",
            f"verify.model={tiny.verify}",
            f"draft.model={tiny.draft}",
            "placement_s=0",
        ]
        refusal = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert refusal.returncode == 1
        assert "0 of the resource SBS" in refusal.stderr
        assert "resource MBS" not in refusal.stderr

        for _ in range(2):
            nodes.add({"SBS": 1})
        with serve(settings, "--address", nodes.address) as api, ThreadPoolExecutor() as pool:
            for stage, tag in (("draft", "SBS"), ("verify", "MBS")):
                assert {replica["node"] for replica in api.status()["stages"][stage]} == set(nodes.ids(tag))
            expected = api.complete("hi", {"ignore_eos": True}, n=6, max_tokens=50)
            assert [api.metric("output_tokens_total", lane=lane) for lane in "01"] == [150, 150]
            assert len({choice.text for choice in expected.choices}) == 1

            expected = text_of(api, tokens=4000)
            doomed = api.stage("verify", lane=1)
            streams = [pool.submit(text_of, api, tokens=4000) for _ in range(2)]
            while [lane["sequences"] for lane in api.status()["lanes"]] != [1, 1]:
                assert not any(stream.done() for stream in streams)
            os.kill(doomed["pid"], signal.SIGKILL)  # Removing its node alone might let it finish first.
            nodes.remove(doomed["node"])
            assert [stream.result() for stream in streams] == [expected] * 2
            assert api.metric("resubmissions_total") >= 1
