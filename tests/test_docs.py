"""Run the examples of README.md and docs/, page by page and in order.

The working directory is a copy of specs/, which also holds a copy named specs/, so both kinds of path work.

python   is executed, in one namespace for each page. A text block directly after it is what it must print.
pos      is saved if its first line is `# name.pos`. With a family, and data or variables, it must compile, unless the
         page shows its error. Otherwise it must parse.
console  has each `$ posdsl ...` line run, and `$ echo $?` answered. Standard output and error must match what is shown.

In expected output a line `...` stands for any lines. Spacing, rounding-level residuals and times may differ.
"""

import contextlib
import doctest
import io
import re
import shlex
import shutil
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

import pytest

import posdsl
from posdsl.cli import main
from posdsl.compiler.builtins import BUILTINS
from posdsl.compiler.families.catalogue import FAMILIES
from posdsl.compiler.language.registry import CRITERIA, DATA, STATISTICS
from posdsl.grammar.diagnostics import Source
from posdsl.grammar.parser import parse
from posdsl.plugins import registered

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)
RESIDUAL = re.compile(r"(?<!tolerance )(?<![\w.])-?\d(\.\d+)?e[-+]\d+")
# With a unit, or in the table of `crosscheck`, where the seconds follow the verdict.
TIME = re.compile(r"(?<![\w.])\d+(\.\d+)? ?(s|ms|seconds)\b|(?<=passed|failed|FAILED) +\d+\.\d+")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


class Block(NamedTuple):
    kind: str
    text: str
    line: int
    output: str | None  # the text block that follows directly


def blocks(text):
    found = list(FENCE.finditer(text))
    for this, following in zip(found, [*found[1:], None], strict=False):
        is_output = following and following[2] == "text" and not text[this.end() : following.start()].strip()
        line = text.count("\n", 0, this.start()) + 1
        yield Block(this[2], textwrap.dedent(this[3]), line, following[3] if is_output else None)


def steady(text):
    """The lines that are not blank, without what varies from run to run."""
    text = RESIDUAL.sub(lambda number: "<small>" if abs(float(number[0])) < 1e-6 else number[0], text)
    return [" ".join(line.split()) for line in TIME.sub("<time>", text).splitlines() if line.strip()]


def matches(shown, printed):
    pattern = "".join(r"(?:.*\n)*" if line == "..." else re.escape(line) + r"\n" for line in steady(shown))
    return re.fullmatch(pattern, "".join(line + "\n" for line in steady(printed))) is not None


def require_match(shown, printed, place):
    if not matches(shown, printed):
        pytest.fail(f"{place} shows\n\n{shown}\nbut the output is\n\n{printed}", pytrace=False)


def run_python(block, namespace, page):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile("\n" * block.line + block.text, str(page), "exec"), namespace)
    if block.output is not None:
        require_match(block.output, printed.getvalue(), f"{page.name}:{block.line}")


def run_spec(block, page):
    if named := re.match(r"# *([\w./-]+\.pos)\b", block.text):
        Path(named[1]).write_text(block.text, encoding="utf-8")
    keywords = set(re.findall(r"^\w+", block.text, re.MULTILINE))
    try:
        if "family" in keywords and keywords & {"data", "variables"}:
            (posdsl.Model.load(named[1]) if named else posdsl.Model(block.text)).check()
        else:
            parse(Source(named[1] if named else "<spec>", block.text, Path()))
    except posdsl.PosdslError as error:
        if str(error).splitlines()[0] not in page.read_text(encoding="utf-8"):
            pytest.fail(f"{page.name}:{block.line} holds a spec that is refused:\n\n{error}", pytrace=False)


def run_command(words):
    """The exit status, and both streams as a terminal would show them."""
    printed = io.StringIO()
    with contextlib.ExitStack() as stack:
        out = printed
        if words[-2:-1] == [">"]:
            out, words = stack.enter_context(open(words[-1], "w", encoding="utf-8")), words[:-2]
        stack.enter_context(contextlib.redirect_stdout(out))
        stack.enter_context(contextlib.redirect_stderr(printed))
        try:
            status = main(words[1:])
        except SystemExit as stop:
            status = stop.code
    return status, printed.getvalue()


def run_console(block, page):
    status = None
    for command, shown in re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", block.text, re.MULTILINE):
        words, place = shlex.split(command.replace("\\\n", " "), comments=True), f"{page.name}:{block.line}: {command}"
        if words[0] == "posdsl":
            status, printed = run_command(words)
            require_match(shown, printed, place)
        elif words == ["echo", "$?"]:
            require_match(shown, str(status), place)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    for folder in (tmp_path, tmp_path / "specs"):
        shutil.copytree(ROOT / "specs", folder, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    before = registered()
    yield
    for solver in set(registered()) - set(before):
        posdsl.unregister_backend(solver.name)


@each_page
def test_examples_run_as_shown(page, workspace):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    assert "```" not in FENCE.sub("", text), "a fence is not closed"
    for block in blocks(text):
        if block.kind == "python":
            run_python(block, namespace, page)
        elif block.kind == "pos":
            run_spec(block, page)
        elif block.kind == "console":
            run_console(block, page)


def anchors(page):
    headings = re.findall(r"^#+ +(.*)", FENCE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "specs" / "README.md"], ids=lambda page: page.relative_to(ROOT).as_posix()
)
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    broken = []
    for link in re.findall(r"\]\(((?!\w+:)[^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def reference_code():
    return "\n".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / "language.md").read_text(encoding="utf-8")))


def test_the_reference_names_every_built_in():
    words = set(re.findall(r"\w+|\S", reference_code()))
    assert [name for name in [*BUILTINS, *DATA, *STATISTICS, *CRITERIA, *FAMILIES] if name not in words] == []


def test_the_reference_names_every_command_and_flag(cli):
    commands = re.findall(r"^ {4}(\w+)", cli("--help").out, re.MULTILINE)
    assert "fit" in commands
    flags = {flag for command in commands for flag in re.findall(r"--[a-z-]*[a-z]\b", cli(command, "--help").out)}
    words = set(re.findall(r"[\w-]+", reference_code()))
    assert sorted({*commands, *flags} - words) == []


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("residual 3e-12 in 0.02 s", "residual  0e+00 in 1.50 s", True),
        ("admm  passed  0.004  3e-12", "admm  passed  0.120  1e-13", True),
        ("a\n...\nd", "a\nb\n\nc\nd", True),
        ("a\n...\nd", "a\nb\nd\ne", False),
        ("residual 3e-12", "residual 3e-02", False),
        ("tolerance 1e-08", "tolerance 1e-09", False),
        ("0.603", "0.604", False),
        ("", "a note", False),
    ],
)
def test_output_may_differ_only_in_noise(shown, printed, expected):
    assert matches(shown, printed) is expected


def test_every_public_name_is_in_the_api_page_and_has_a_docstring():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in posdsl.__all__ if name not in page] == []
    public = [getattr(posdsl, name) for name in posdsl.__all__ if name != "__version__"]
    members = [getattr(each, name) for each in (posdsl.Model, posdsl.Result) for name in vars(each) if name[0] != "_"]
    assert [each for each in [*public, *members] if not each.__doc__] == []


def test_the_examples_in_the_docstrings():
    outcome = doctest.testmod(sys.modules[posdsl.Model.__module__])
    assert outcome.attempted and not outcome.failed
