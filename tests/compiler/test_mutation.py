"""Spoil the specs of the gallery at random. Each must still give a result, or an error that says where and why."""

import random
import re
import shutil
from pathlib import Path

import pytest

import posdsl
from posdsl.compiler.builtins import BUILTINS

GALLERY = Path(__file__).resolve().parents[2] / "specs"
TOKEN = re.compile(r'"[^"\n]*"|[\w.]+|[<>=]=|-[->]|\s+|.')
SIGNS = '( ) [ ] { } , = == <= >= < -- -> - + * / | & ~ # " “ ≤ − é'
VALUES = '0 -1 0.5 2 1e-300 1e300 1e999 "" "*" "data" "library.pos" [] [0,1]'
WORDS = "in by for define let param select penalty variables groups include statistic ising binary ordinal kendall"
ODD = ["\n", *f"{SIGNS} {VALUES} {WORDS}".split()]


def code_of(path):
    return [line for line in (re.sub(r"\s*#.*", "", line) for line in path.read_text("utf-8").split("\n")) if line]


def mutate(lines, other_lines, rng):
    """One change to a line or to a token. Most keep the syntax sound, so that they reach the compiler."""
    lines, at = list(lines), rng.randrange(len(lines))
    at = max(at, rng.randrange(len(lines)))
    tokens, kind = TOKEN.findall(lines[at]) or [""], rng.random()
    words = [i for i, token in enumerate(tokens) if re.match(r'[\w"]', token)] or [0]
    own = re.findall(r'"[^"\n]*"|[\w.]+', "\n".join(lines))
    if kind < 0.3:
        lines.insert(at + 1, rng.choice(other_lines))
        return lines
    if kind < 0.35:
        return lines[:at] + lines[at + 1 :] + [lines[at]] * rng.randrange(3)
    if kind < 0.5 and (numbers := [i for i in words if tokens[i][:1].isdigit()]):
        tokens[rng.choice(numbers)] = rng.choice(["0", "-1", "1", "3", "1e-12", "1e12", "1e300", "inf", "-inf"])
    elif kind < 0.7:
        tokens[rng.choice(words[1:] or words)] = rng.choice(rng.choice([sorted(BUILTINS), own or ODD, ODD]))
    elif kind < 0.85:
        i = rng.choice(words[1:] or words)
        forms = ["{f}({x})", "[{x}]", "-{x}", "~{x}", "{x}[{y}]", "{x}({y})", "({x} | {y})", "{x} * {y}", "[{x}, {y}]"]
        tokens[i] = rng.choice(forms).format(f=rng.choice(sorted(BUILTINS)), x=tokens[i], y=rng.choice(own or ODD))
    else:
        tokens[rng.randrange(len(tokens))] = rng.choice(["", *ODD])
    lines[at] = "".join(tokens)
    return lines


def mutants(folder, seed, count):
    rng, specs = random.Random(seed), [code_of(path) for path in sorted(folder.glob("*.pos"))]
    for _ in range(count):
        lines = rng.choice(specs)
        data = {line for line in lines if line.startswith("data")}
        donors = [other for other in specs if data & set(other)] if data and rng.random() < 0.6 else specs
        other_lines = [line for other in donors for line in other if not line.startswith(("family", "data"))] or [""]
        for _ in range(rng.choice([1, 1, 1, 2])):
            lines = mutate(lines, other_lines, rng) or [""]
        yield "\n".join(lines)


def outcome(path, solve):
    """The exit status. An error must have a place, and advice."""
    try:
        model = posdsl.Model.load(path)
        assert "backend" in model.explain()
        assert not solve or model.fit().certificate.passed
    except posdsl.PosdslError as error:
        assert error.span or error.place, str(error)
        assert error.advice, str(error)
        assert error.exit_code != 2 or re.match(r".+:\d+", str(error)) or ".csv" in error.place, str(error)
        return error.exit_code
    return 0


@pytest.mark.parametrize(("seed", "count", "solve"), [(1, 700, False), (2, 100, True)])
def test_a_spoilt_spec_gives_a_result_or_a_located_error(tmp_path, seed, count, solve):
    folder = shutil.copytree(GALLERY, tmp_path / "specs")
    path, statuses = folder / "mutant.txt", []
    for text in mutants(folder, seed, count):
        path.write_text(text, "utf-8")
        try:
            statuses.append(outcome(path, solve and "select" not in text))
        except Exception as error:
            error.add_note(text)
            raise
    assert statuses.count(0) > count // 20
    assert statuses.count(2) > count // 2
