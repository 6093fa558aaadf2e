"""Imports go one way, and the public names stay."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sbios_engine
from sbios_app.figures.surfaces import SCENES
from sbios_engine.methods import METHODS
from sbios_engine.space.kinds import KINDS

ENGINE = Path(sbios_engine.__file__).parent
APP = ENGINE.parent / "sbios_app"
INTERFACE = ("panel", "panel_material_ui", "bokeh", "holoviews", "typer", "rich")


# Each may import only those before it.
ORDER = {
    ENGINE: "errors scope methods typed settings compiling lanes memory liveness files ledger exporting pool "
    "archive space inputs design store estimate infer basis model samplers posterior result folder run "
    "studies simulate api",
    ENGINE / "inputs": "tables images overlap atlases features readers survey preview",
    APP: "wording access browser figures report state widgets views dashboard server notebook main cli",
}


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


@pytest.fixture(scope="module", autouse=True)
def forget_the_trees():
    yield
    nodes_of.cache_clear()


def nodes(place):
    for path in sorted(place.rglob("*.py")) if place.is_dir() else [place.with_suffix(".py")]:
        yield from ((path, node) for node in nodes_of(path))


def imports(place, forbidden):
    """The imports under `place` of any module in `forbidden`."""
    found = []
    for path, node in nodes(place):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            found += [(path.name, f"{prefix}{alias.name}.") for alias in node.names]
    return [pair for pair in found if pair[1].startswith(tuple(f"{name}." for name in forbidden))]


@pytest.mark.parametrize("folder", ORDER, ids=lambda folder: folder.name)
def test_no_import_runs_back(folder):
    layers, package = ORDER[folder].split(), ".".join(folder.relative_to(ENGINE.parent).parts)
    assert {path.stem for path in [*folder.glob("[a-z]*.py"), *folder.glob("[a-z]*/")]} == set(layers)
    assert imports(folder, [package])
    for position, layer in enumerate(layers):
        assert imports(folder / layer, [f"{package}.{later}" for later in layers[position + 1 :]]) == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports for type checking, and those inside functions, count too."""
    root, needs = ENGINE.parent, {}
    modules = {".".join(p.relative_to(root).with_suffix("").parts): p for p in ENGINE.rglob("[a-z]*.py")}
    for module, path in modules.items():
        named = [name for _, name in imports(path.with_suffix(""), ["sbios_engine"])]
        needs[module] = {other for other in modules if any(name.startswith(f"{other}.") for name in named)}
    assert sum(map(len, needs.values())) > 300
    TopologicalSorter(needs).prepare()


def test_the_engine_and_the_figures_know_no_interface():
    assert imports(ENGINE, (*INTERFACE, "sbios_app")) == []
    assert imports(APP / "figures", INTERFACE) == imports(APP / "report", INTERFACE) == []
    assert imports(ENGINE / "samplers", ("threading", "concurrent")) == []


def test_only_result_reaches_up_to_the_public_calls():
    whole = [path for path, node in nodes(ENGINE) if isinstance(node, ast.Import) and node.names[0].name == ENGINE.name]
    assert [path.name for path in whole] == ["result.py"]


def test_a_class_name_stands_for_one_thing():
    classes = [node.name for place in (ENGINE, APP) for _, node in nodes(place) if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(classes).items() if count > 1] == []


def test_only_the_registry_tests_a_methods_name():
    tests = [(path, node) for place in (ENGINE, APP) for path, node in nodes(place) if isinstance(node, ast.Compare)]
    pattern = rf"method\b.*'({'|'.join(METHODS)})'"
    assert [(path.name, node.lineno) for path, node in tests if re.search(pattern, ast.unparse(node))] == []


def type_tests(classes):
    """The files in which something is asked whether it is of one of `classes`."""
    named, found = re.compile(rf"\b({'|'.join(one.__name__ for one in classes)})\b"), set()
    for path, node in (pair for place in (ENGINE, APP) for pair in nodes(place)):
        calls = isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        if (calls or isinstance(node, ast.Compare | ast.MatchClass)) and named.search(ast.unparse(node)):
            found.add(path.name)
    return found


def test_nothing_asks_which_kind_a_geometry_is():
    """A kind may only ask whether another is of its own. Only its reader, simulation and picture know it at all."""
    assert {"grid.py"} < type_tests(KINDS) <= {f"{kind.__module__.rpartition('.')[2]}.py" for kind in KINDS}
    assert type_tests(SCENES.values()) == {"projections.py"}  # which draws each scene's own tiles
    classes = [f"{kind.__module__}.{kind.__name__}" for kind in KINDS]
    rooms = [folder / layer for folder in (ENGINE, APP) for layer in ORDER[folder].split()]
    assert {room.name for room in rooms if imports(room, classes)} == {"space", "inputs", "simulate", "figures"}


def test_help_loads_no_numerical_library():
    code = "import sys, sbios_app.cli.commands; print({'numpy', 'pandas', 'numba', 'panel'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


def test_every_public_name_is_documented():
    reference = (ENGINE.parent / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [
        name for name in sbios_engine.__all__ if not getattr(sbios_engine, name) or f"`{name}" not in reference
    ] == []
