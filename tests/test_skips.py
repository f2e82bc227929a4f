import subprocess
import sys

from tests.support.shared import ROOT

TESTS = """
import pytest
def test_tool(): pytest.skip("needs Chromium")
@pytest.mark.skipif(True, reason="no AMX here")
def test_cpu(): pass
"""


def test_ci_fails_on_a_skip_that_the_cpu_does_not_explain(tmp_path):
    file = tmp_path / "test_them.py"
    file.write_text(TESTS)
    arguments = ["-p", "tests.conftest", "--no-skips", "--rootdir", tmp_path, file]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", *arguments], cwd=ROOT, capture_output=True, text=True
    )
    assert result.returncode == 1
    assert "needs Chromium, and --no-skips" in result.stdout and "1 failed, 1 skipped" in result.stdout
