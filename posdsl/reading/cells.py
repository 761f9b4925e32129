"""What one cell's text means: a number, a missing value, a word or a name."""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache

from posdsl.grammar.diagnostics import DataError

# "none" and "-" are left out, since they are common as levels.
_MISSING = frozenset(["", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "+nan", "null"])
_MISSING |= {"#null!", "._", *(f".{letter}" for letter in string.ascii_lowercase)}  # of SPSS, SAS and Stata
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[,.'’\s]\d{3})+(?:[.,]\d+)?")
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "∞": "inf"})
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_IDENTIFIER = re.compile(
    r"(?i:(?:.*[\W_])?(?:id|ids|identifier)|id[\W_].*|(?:case|subj|subject|patient|record|sample|user|resp)id"
    r"|(?:case|subject|participant|patient|respondent|record|sample|row|obs|serial)(?:[\W_]?(?:no|nr|num|number)\.?)?"
    r"|pid|seqn|idno|#)|.*[a-z](?:ID|Id)"
)
_FEATURE = re.compile(
    r"\W*(?:ensembl|entrez|hugo|hgnc)?[\W_]*(?:gene|otu|asv|taxon|taxa|clade|probe|probeset|feature|protein|transcript"
    r"|metabolite|compound|peptide|mirna|cpg|symbol|variable|id_ref)s?[\W_]*(?:id|name|symbol)?",
    re.IGNORECASE,
)

UNSAVED = "=…"  # stands for a workbook's formula that has no saved value


class Quoted(str):
    """A cell that its file marks as text. Only cells that may be a header or start a comment are given this type."""

    __slots__ = ()


def clean(text: str) -> str:
    """A name or a word as it is compared: composed, and without the space round it."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def unguarded(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking a name such as -x for a formula."""
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) and not is_number(text[1:]) else text


def number(text: str) -> float | None:
    """The cell's value, with a point or a comma as its decimal mark, or None."""
    text = _plain(text)
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def is_number(text: str) -> bool:
    return number(text) is not None


def is_missing(text: str) -> bool:
    return clean(text).lower() in _MISSING


def is_word(text: str) -> bool:
    return not is_missing(text) and not is_number(text)


def is_grouped(text: str) -> bool:
    """Whether the cell looks like a number with thousands separators."""
    return bool(_GROUPED.fullmatch(_plain(text)))


@lru_cache(maxsize=4096)
def names_identifiers(name: str) -> bool:
    """Whether a column's name, such as id or subject_no, says that it tells the rows apart."""
    return bool(_IDENTIFIER.fullmatch(name)) or names_features(name)


def names_features(name: str) -> bool:
    """Whether a column's name, such as gene or #OTU ID, says that each row is a variable."""
    return bool(_FEATURE.fullmatch(name))


def is_index(labels: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether the labels merely count, as those that pandas and R make up do."""
    return any(all(label.strip() == str(i) for i, label in enumerate(labels, start)) for start in starts)


def reach(cells: Sequence[str]) -> int:
    """The length of a row without the blank cells at its end."""
    length = len(cells)
    while length and not cells[length - 1].strip():
        length -= 1
    return length


def quote(text: str) -> str:
    """A cell's text for a message: on one line, and cut short."""
    text = " ".join(text.split())
    return f'"{text}"' if len(text) <= 60 else f'"{text[:57]}..."'


def duplicate(name: str, place: str, what: str = "columns") -> DataError:
    cause = f"two {what} are called {quote(name)}"
    return DataError(cause, advice="Rename or remove one of the duplicates.", place=place)


def require_distinct(names: Sequence[str], place: Callable[[int], str], what: str = "columns") -> None:
    if len(set(names)) == len(names):
        return
    seen: dict[str, int] = {}
    for i, name in enumerate(names):
        if seen.setdefault(name, i) != i:
            raise duplicate(name, place(i), what)


def _plain(text: str) -> str:
    if text.isascii():
        return text.strip()
    # Only full-width forms are folded: NFKC as a whole would turn a footnote mark or an exponent into a digit.
    narrow = "".join(chr(ord(c) - 0xFEE0) if "！" <= c <= "～" else c for c in clean(text))
    return narrow.translate(_SIGNS)
