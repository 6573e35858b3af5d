"""The rules of docs/development.md that a program can check."""

import ast
import re
from pathlib import Path

import pytest

import torchabc

PACKAGE = Path(torchabc.__file__).parent
# A package may import only those on later rows.
LAYERS = [
    ["cli", "selfcheck"],
    ["study"],
    ["reports"],
    ["hydro", "benchmarks"],
    ["optimize"],
    ["variants", "fused"],
    ["colony", "tables"],
]
DEPTH = {package: depth for depth, row in enumerate(LAYERS) for package in row}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", DEPTH)
def test_a_package_imports_only_those_below_it_and_nothing_private(package):
    names = {name for file in (PACKAGE / package).rglob("*.py") for name in imports(file)}
    ours = {name.split(".")[1] for name in names if name.startswith("torchabc.")} - {package}
    assert [other for other in ours if DEPTH.get(other, len(LAYERS)) <= DEPTH[package]] == []
    assert [name for name in names if re.search(r"\._[a-zA-Z]", name)] == []
    assert names
