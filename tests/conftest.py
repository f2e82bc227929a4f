import os
import re

os.environ.setdefault("HF_HUB_OFFLINE", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """Returns the folders of a small random model, and of a draft that often agrees with it."""
    from tests.support.models import tiny_pair

    return tiny_pair(tmp_path_factory.mktemp("tiny"))


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail on any skip that the CPU does not explain")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Sends the tests that share fixtures to one worker.

    Those are the tests of one file, or all the monitoring tests, which share one cluster.
    """
    for item in items:
        shared_by = item.path.parent if item.path.parent.name == "monitoring" else item.path
        item.add_marker(pytest.mark.xdist_group(shared_by.stem))


def _fail_unexplained_skip(report, config):
    """Under --no-skips, turns a skip into a failure, unless its reason is an extension that the CPU lacks."""
    if report.skipped and config.getoption("--no-skips"):
        reason = report.longrepr[-1]
        if not re.search(r"\b(AVX2|AMX)\b", reason):
            report.outcome = "failed"
            report.longrepr = f"{reason}, and --no-skips was given"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _fail_unexplained_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _fail_unexplained_skip((yield), collector.config)
