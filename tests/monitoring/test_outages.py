"""What an operator sees when a stage, its file or the whole server goes. Each step is on a real cluster."""

import contextlib
import os
import shutil
import signal
import sys
from pathlib import Path

import psutil
import pytest
from playwright.sync_api import expect

from benchmarks.servers import free_port
from tests.monitoring.test_page import ask, opened
from tests.support.client import Client, eventually
from tests.support.processes import command_of, lives
from tests.support.ray_nodes import launched

RESTART_MS = 90_000


@pytest.mark.slow
def test_the_page_and_the_logs_say_what_is_down_and_all_recovers(tiny, tmp_path):
    draft = shutil.copytree(tiny.draft, tmp_path / "draft")
    port = free_port()
    logs = tmp_path / "logs"
    command = [
        Path(sys.executable).with_name("tandem"),
        "serve",
        tiny.verify,
        "--draft",
        draft,
        f"--port={port}",
    ]
    command += ["api_keys=ann=s3cret", f"log.dir={logs}"]
    with contextlib.ExitStack() as stack:
        api = stack.enter_context(launched(command, Client(port, tiny.verify, "s3cret")))
        page = stack.enter_context(contextlib.contextmanager(opened)(api))
        alert = page.get_by_role("alert")

        os.kill(api.stage("verify")["pid"], signal.SIGKILL)
        expect(alert).to_contain_text("The verifier is down")
        ask(page, "asked while it was down")
        expect(page.locator("#problem")).to_be_empty(timeout=RESTART_MS)

        draft.rename(tmp_path / "elsewhere")
        os.kill(api.stage("draft")["pid"], signal.SIGKILL)
        expect(alert).to_contain_text(
            f"The drafter is down, so answers are slower. The model {draft} does not", timeout=RESTART_MS
        )
        page.wait_for_timeout(5000)
        (tmp_path / "elsewhere").rename(draft)
        expect(page.locator("#problem")).to_be_empty(timeout=RESTART_MS)
        eventually(lambda: "The draft stage of lane 0 is back." in api.log())
        assert api.log().count("does not exist") == 1 and "Traceback" not in api.log()

        family = psutil.Process(api.process.pid).children(recursive=True)
        (proxy,) = (process for process in family if "ProxyActor" in command_of(process))
        proxy.suspend()
        try:
            expect(alert).to_contain_text("does not answer")
        finally:
            proxy.resume()
        expect(page.locator("#plan")).to_contain_text("Idle")

        api.process.kill()
        eventually(lambda: not any(map(lives, family)), 40)
        expect(alert).to_contain_text("does not answer")
        assert " key=ann route=/v1/chat/completions status=200 " in (logs / "requests.log").read_text()
        assert [file for file in logs.iterdir() if "verify" in file.name]

        stack.enter_context(launched(command, Client(port, tiny.verify, "s3cret")))
        expect(page.locator("#plan")).to_contain_text("Idle")
        ask(page, "asked after the restart")
