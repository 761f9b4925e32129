"""The direction of imports, the list of packages, and the public names."""

import ast
import tomllib
from pathlib import Path

import pytest

import posdsl

ROOT = Path(__file__).resolve().parent.parent
ROOMS = {"grammar": ("grammar",), "compiler": ("grammar", "compiler"), "backends": ("compiler", "backends")}


def imported(folder):
    """Each name that a file in the folder imports from posdsl, without that prefix."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = (prefix + alias.name for alias in node.names)
                yield from (name.removeprefix("posdsl.") for name in names if name.startswith("posdsl"))


@pytest.mark.parametrize("room", ROOMS)
def test_imports_go_one_way(room):
    assert {name.partition(".")[0] for name in imported(room)} == set(ROOMS[room])


def test_the_backends_share_no_code_with_the_certificate():
    assert not [name for name in imported("backends") if {"certificate", "language"} & set(name.split("."))]


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for room in [*ROOMS, "posdsl"] for path in (ROOT / room).rglob("*.py")}
    assert set(listed) == {".".join(dict.fromkeys(["posdsl", *folder.parts])) for folder in folders}


def test_every_public_name_loads():
    assert all(getattr(posdsl, name) for name in dir(posdsl))
