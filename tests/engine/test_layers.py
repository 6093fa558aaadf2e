"""Imports go one way, and the public names stay."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import sbios_engine

ENGINE = Path(sbios_engine.__file__).parent
INTERFACE = ("panel", "panel_material_ui", "bokeh", "holoviews", "sbios_app", "typer", "rich")


def imports(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.name, f"{prefix}{alias.name}.") for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        (".", INTERFACE),
        *((layer, ("sbios_engine.run", "sbios_engine.studies")) for layer in ("store", "samplers", "posterior")),
        ("inputs", ("sbios_engine.store", "sbios_engine.samplers", "sbios_engine.run")),
        ("basis", ("sbios_engine.store", "sbios_engine.samplers", "sbios_engine.run")),
        ("samplers", ("threading", "concurrent", "pathlib")),
    ],
)
def test_imports_go_one_way(folder, forbidden):
    found = list(imports(ENGINE / folder))
    assert found
    assert [pair for pair in found if pair[1].startswith(tuple(f"{name}." for name in forbidden))] == []


def test_help_loads_no_numerical_library():
    code = "import sys, sbios_app.cli.commands; print({'numpy', 'pandas', 'numba', 'panel'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


def test_every_public_name_is_documented():
    reference = (ENGINE.parent / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [
        name for name in sbios_engine.__all__ if not getattr(sbios_engine, name) or f"`{name}" not in reference
    ] == []
