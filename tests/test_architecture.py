"""The direction of imports, the list of packages, and the public names."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

import posdsl
from posdsl.compiler import atoms
from posdsl.compiler.families.catalogue import with_variants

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


def source_files(*outside):
    files = [path for room in [*ROOMS, "posdsl"] for path in (ROOT / room).rglob("*.py")]
    return [path for path in files if not set(outside) & set(path.relative_to(ROOT).parts)]


def asks_which(path, words, classes):
    """The lines that compare something with one of the words, or branch on being one of the classes."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    narrowing = {node.test for node in ast.walk(tree) if isinstance(node, ast.Assert)}
    for node in ast.walk(tree):
        is_isinstance = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
        if isinstance(node, ast.Compare):
            named = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)} & words
        else:
            named = (
                is_isinstance and node not in narrowing and set(re.findall(r"\w+", ast.unparse(node.args[1]))) & classes
            )
        if named:
            yield f"{path.relative_to(ROOT)}:{node.lineno}"


def test_nothing_outside_the_families_asks_which_one_it_has():
    families = with_variants()
    words = {word for family in families for word in (family.name, family.kind)}
    text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "compiler" / "families").rglob("*.py"))
    classes = {type(family).__name__ for family in families} | set(re.findall(r"class (\w+Space)\(", text))
    assert [line for path in source_files("families") for line in asks_which(path, words, classes)] == []


def test_nothing_outside_the_atoms_asks_which_one_it_has():
    classes = set(atoms.__all__) - {"Atom", "Curvature", "Monotonicity", "Sign"}
    assert [line for path in source_files("atoms") for line in asks_which(path, set(), classes)] == []


def test_few_modules_lie_loose():
    assert len(list((ROOT / "posdsl").glob("*.py"))) <= 8
