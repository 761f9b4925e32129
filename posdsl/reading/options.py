"""What a spec says about how its table is to be read."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from posdsl.reading.cells import clean, number


@dataclass(frozen=True)
class Codes:
    """Further codes for a missing value. Words match in any case, and numbers in any spelling."""

    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()

    @classmethod
    def of(cls, codes: Iterable[float | str]) -> Codes:
        texts = [clean(str(code)) for code in codes]
        numbers = [value for value in map(number, texts) if value is not None]
        with np.errstate(over="ignore"):  # a column of single precision holds -99.9 only roughly
            rounded = [float(np.float32(value)) for value in numbers if not value.is_integer()]
        return cls((*numbers, *rounded), frozenset(text.casefold() for text in texts))

    def has(self, value: float | str) -> bool:
        if isinstance(value, str):
            return bool(self.words) and clean(value).casefold() in self.words
        return value in self.numbers

    def blanked(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """With NaN for each code. The values themselves are left alone."""
        return np.where(np.isin(values, self.numbers), np.nan, values) if self.numbers else values


@dataclass(frozen=True)
class Options:
    """The arguments of `samples`, and the names on the `variables` line, which can show where the header is.

    `header` and `skip` concern the lines of a text file or a sheet; a frame has no lines, and has its names already.
    """

    na: Codes = Codes()
    header: bool | None = None
    transpose: bool = False
    skip: int = 0
    sheet: str | float | None = None
    mentioned: frozenset[str] = frozenset()
