"""No modules import each other in a circle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {"pipeline": "canonblup", "io": "canonblup.io", "solvers": "canonblup.solvers"}


def test_no_circle_of_imports():
    files = {
        ".".join((package, *file.relative_to(ROOT / folder).with_suffix("").parts)): file
        for folder, package in FOLDERS.items()
        for file in (ROOT / folder).rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): file for name, file in files.items()}
    graph = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module in files:
                within = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {module if module in files else node.module for module in within}
    assert len(list(TopologicalSorter(graph).static_order())) == len(files) > 100
