"""The shape of the source."""

import ast
import graphlib
import subprocess
import sys

import pytest

from tests.support.shared import ROOT

PACKAGES = ("cluster", "deployments", "inference", "monitoring", "policies", "protocol")
MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_text()
    )
    for package in PACKAGES
    for file in (ROOT / package).rglob("*.py")
}


def imports(tree):
    """Each module that it imports, with the name that it takes from there."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] in PACKAGES:
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module, alias.name


def test_the_product_imports_no_private_name():
    taken = {(name, *each) for name, tree in MODULES.items() for each in imports(tree)}
    assert len(taken) > 500
    assert [each for each in taken if each[1] not in MODULES or each[2].startswith("_")] == []


def test_there_is_no_import_circle():
    graph = {name: {module for module, _ in imports(tree)} - {name} for name, tree in MODULES.items()}
    graphlib.TopologicalSorter(graph).prepare()
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph | {"protocol": {"deployments.link"}}).prepare()


def test_the_gateway_and_the_controller_load_no_compiler():
    check = "import sys, cluster.builder; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], cwd=ROOT, check=True)
