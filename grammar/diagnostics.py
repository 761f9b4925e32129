"""Places in a spec, and the errors that point at them."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

_WIDTH = 140  # characters of a long line that an error shows

# What papers and other packages call things, where the spelling is no guide.
_ALIASES = {
    **dict.fromkeys(("θ", "ω", "theta", "omega", "precision"), "k"),
    **{"σ": "sigma", "λ": "lambda", "μ": "mu", "ξ": "xi", "tr": "trace", "diag": "diagonal", "l1": "lasso"},
    **{"normal": "gaussian", "pearson": "correlation", "cor": "correlation", "cov": "covariance"},
}


@dataclass(frozen=True, eq=False)
class Source:
    """A spec's text, its name in messages, and the folder that its paths are relative to."""

    name: str
    text: str = field(repr=False)
    folder: Path = Path()
    included: bool = False
    is_library: bool = False  # the one that ships in the package

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")


class Span(NamedTuple):
    """A stretch of a source. Lines and columns count from 1, and the end is exclusive."""

    source: Source
    line: int
    column: int
    end_line: int
    end_column: int

    def __str__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    @property
    def where(self) -> str:
        """The line for a sentence, with its file unless that is the spec itself."""
        return f"line {self.line}" + f" of {Path(self.source.name).name}" * self.source.included

    def to(self, other: Span) -> Span:
        return Span(self.source, self.line, self.column, other.end_line, other.end_column)

    @property
    def text(self) -> str:
        """What is written here, cut off after its first line."""
        line = self.source.lines[self.line - 1]
        if self.end_line > self.line:
            return line[self.column - 1 :].rstrip() + " ..."
        return line[self.column - 1 : self.end_column - 1]


class PosdslError(Exception):
    """The base of every error that posdsl raises.

    `span` is the place in the spec, and `related` holds other lines to show with it. `place`
    stands in for a span where the fault is in a data file. `advice` says how to mend it.
    """

    exit_code = 2

    def __init__(
        self,
        cause: str,
        span: Span | None = None,
        advice: str = "",
        *,
        related: Sequence[Span] = (),
        place: str = "",
    ) -> None:
        super().__init__(cause)
        self.cause = cause
        self.span = span
        self.advice = advice
        self.related = tuple(related)
        self.place = place
        self.calls: list[Span] = []  # the calls of definitions that led here, innermost first

    def trace(self, calls: Mapping[Span, Sequence[Span]]) -> None:
        """Take the calls that led to this error's line, unless it has them."""
        if self.span and not self.calls:
            self.calls += calls.get(self.span, ())

    def __str__(self) -> str:
        where = self.span or self.place
        parts = [f"{where}: {self.cause}" if where else self.cause]
        if self.span:
            parts += _excerpt(self.span, self.related)
        for call in self.calls:
            parts += [f"{call}: called from here", *_excerpt(call, ())]
        return "\n".join([*parts, self.advice] if self.advice else parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause,), self.__dict__


class SpecError(PosdslError):
    """A fault in the spec or in the call."""


class LibraryError(SpecError):
    """A file of definitions, which is sound as far as it goes, was given in place of a spec."""


class DataError(PosdslError):
    """A fault in a file or a table that the model reads."""


class NoEstimateError(PosdslError):
    """The constraints are infeasible, or the optimum is not attained. `witness` holds the checked proof."""

    exit_code = 3
    witness: Any = None


class InfeasibleError(NoEstimateError):
    """No member of the family meets the constraints, whatever the data."""


class CertificateError(PosdslError):
    """No backend reached an estimate that passes its certificate. `result` holds the best attempt, if any."""

    exit_code = 1
    result: Any = None


def suggest(name: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """Advice that names the nearest of the known names, or nothing where none is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    key = name.casefold()[:100]
    near = [_ALIASES[key]] if _ALIASES.get(key) in folded else difflib.get_close_matches(key, folded, 1, likeness)
    return f"Did you mean {spell(folded[near[0]])}?" if near else ""


def spell(name: str) -> str:
    """A column's name as a spec writes it."""
    return name if name.isidentifier() else f'"{name}"'


def listing(names: Iterable[object], most: int = 8, joiner: str = "and") -> str:
    """Names as a phrase, such as `a, b and c`, cut short where there are many."""
    words = [str(name) for name in names]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return f" {joiner} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _excerpt(span: Span, related: Sequence[Span]) -> list[str]:
    """The numbered lines, with the span marked."""
    near = sorted({span.line, *(other.line for other in related if other.source is span.source)})
    digits = len(str(near[-1]))
    shown = []
    for number in near:
        line = span.source.lines[number - 1].replace("\t", " ")
        start = max(0, span.column - _WIDTH // 2) if number == span.line and len(line) > _WIDTH else 0
        shown.append(f"  {number:>{digits}} | {line[start : start + _WIDTH].rstrip()}")
        if number == span.line:
            end = span.end_column - 1 if span.end_line == span.line else len(line.rstrip())
            indent = width(line[start : span.column - 1])
            marks = max(1, width(line[span.column - 1 : min(end, start + _WIDTH)]))
            shown.append(f"  {'':>{digits}} | {' ' * indent}{'^' * marks}")
    return shown + [f"  {other}: {other.text}" for other in related if other.source is not span.source]


def width(text: str) -> int:
    """Terminal columns, counting East Asian characters twice and combining marks not at all."""
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def counted(count: float, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
