"""Checks how the product's modules import each other."""

import ast
import graphlib
import subprocess
import sys

import pytest

from tests.support.shared import ROOT

PACKAGES = ("cluster", "deployments", "inference", "monitoring", "policies", "protocol")


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = [file for package in PACKAGES for file in (ROOT / package).rglob("*.py")]
MODULES = {module_name(file): ast.parse(file.read_text()) for file in FILES}


def imports(tree):
    """Yields each of the product's modules that the tree imports, with the name that it takes from there."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] in PACKAGES:
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module, alias.name


def test_the_product_imports_no_private_name():
    imported = {
        (importer, module, name) for importer, tree in MODULES.items() for module, name in imports(tree)
    }
    assert len(imported) > 500
    wrong = [
        (importer, module, name)
        for importer, module, name in imported
        if module not in MODULES or name.startswith("_")
    ]
    assert wrong == []


def test_there_is_no_import_circle():
    graph = {name: {module for module, _ in imports(tree)} - {name} for name, tree in MODULES.items()}
    graphlib.TopologicalSorter(graph).prepare()
    # A circle that is added must be noticed.
    imported = min(graph["cluster.builder"])
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph | {imported: {"cluster.builder"}}).prepare()


def test_the_gateway_and_the_controller_load_no_compiler():
    check = "import sys, cluster.builder; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], cwd=ROOT, check=True)
