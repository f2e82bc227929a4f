"""Codex on Responses, opencode on chat and Anthropic's tool runner, in a network with no way out."""

import os
import subprocess
import sys

import pytest

from tests.support.coding_agents import AFTER, BEFORE, PROGRAMS, REPORT
from tests.support.shared import ROOT


@pytest.mark.real
@pytest.mark.parametrize("agent", ["codex", "opencode", "tool_runner"])
def test_an_agent_reads_a_file_edits_it_and_reports(agent, tmp_path):
    if not PROGRAMS.exists():
        pytest.skip("needs the agents: make install-agents")
    folder = tmp_path / "work"
    folder.mkdir()
    (folder / "greeting.txt").write_text(BEFORE)
    isolated = ["unshare", "--net"]
    if os.geteuid() != 0:
        isolated.append("--map-root-user")
    isolated += ["sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    command = [*isolated, sys.executable, "-m", "tests.support.coding_agents", agent, folder]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert REPORT in result.stdout, result.stderr[-3000:]
    assert (folder / "greeting.txt").read_text() == AFTER
