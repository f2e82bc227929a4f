import pytest

from tests.gpu.device import ON_GPU


def pytest_collection_modifyitems(config, items):
    """Leaves out of a rehearsal the tests that need a real GPU, or would take minutes in the interpreter.

    With `-k` it leaves none out, so that any one of them can be interpreted.
    """
    if not ON_GPU and not config.getoption("keyword"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("cuda")])
        items[:] = [item for item in items if not item.get_closest_marker("cuda")]


@pytest.fixture(params=[pytest.param("Triton", marks=pytest.mark.cuda), "portable"])
def path(request):
    return request.param


@pytest.fixture(autouse=True)
def _few_programs_in_the_interpreter(monkeypatch):
    """In a rehearsal, only the smallest passes give each split of attention a program."""
    if not ON_GPU:
        monkeypatch.setattr("inference.engines.cuda.attention._MOST_ROWS_TO_SPLIT", 1)
