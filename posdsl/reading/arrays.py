"""Sources that are already typed: DataFrames, arrays, Parquet and .npy."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.grammar.diagnostics import DataError
from posdsl.reading.cells import clean, is_index, number
from posdsl.reading.columns import Column, Floats, settle_marks
from posdsl.reading.decoding import File, load, needs_extra
from posdsl.reading.grid import Grid, open_grid
from posdsl.reading.options import Codes, Options
from posdsl.reading.packages import READSTAT, Opened, read_r, read_statistical
from posdsl.reading.places import ArrayPlaces
from posdsl.reading.table import CellBlock, Value, level

_NUMERIC = "fiub"
_STRETCH = 50_000


def open_source(source: Any, origin: str) -> tuple[Any, str]:
    """A Grid, a DataFrame, a Series or an array, and its name in messages: its path, or else `origin`."""
    opened = open_with(source, origin, Options())
    return opened.content, opened.origin


def open_with(source: Any, origin: str, options: Options) -> Opened:
    opened = _open_file(load(source), options) if isinstance(source, str | os.PathLike) else Opened(source, origin)
    if isinstance(opened.content, Grid):
        return opened
    return replace(opened, content=_typed(opened.content, opened.origin))


def _open_file(file: File, options: Options) -> Opened:
    if file.kind == "r":
        return read_r(file, options.sheet)
    if file.kind in READSTAT:
        opened = read_statistical(file)
    elif file.kind == "npy":
        opened = Opened(_read_npy(file), file.origin)
    elif file.kind == "parquet":
        opened = Opened(_read_parquet(file), file.origin)
    else:
        opened = Opened(open_grid(file, options), file.origin)
    if options.sheet is not None and file.kind != "workbook":
        return replace(opened, notes=(*opened.notes, f"{file.origin} has no sheets, so `sheet` had no effect."))
    return opened


def _typed(source: Any, origin: str) -> Any:
    if is_pandas(source):
        return source
    if hasattr(source, "to_pandas"):  # Arrow and Polars tables would lose their names as arrays
        return _from_arrow(source, origin)
    if isinstance(source, dict) or getattr(getattr(source, "dtype", None), "names", None):
        return _from_fields(source, origin)
    if isinstance(source, np.ma.MaskedArray):
        return np.ma.filled(source.astype(float if source.dtype.kind in _NUMERIC else object), np.nan)
    try:
        return np.asarray(source.toarray() if hasattr(source, "toarray") else source)
    except ValueError:
        advice = "Give every row the same length, with NaN for a missing value."
        raise DataError("the rows differ in length", advice=advice, place=origin) from None


def is_pandas(source: Any) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported pandas
    return pandas is not None and isinstance(source, pandas.DataFrame | pandas.Series)


def labels(index: Any) -> list[str] | None:
    """A pandas index as names, or None where it only counts from 0."""
    items = index.tolist()
    names = [clean(str(item)) for item in items]
    return None if is_index(names, (0,)) and not any(isinstance(item, str) for item in items) else names


def to_block(source: Any, origin: str, na: Codes | None = None) -> CellBlock:
    """The cells of a DataFrame or an array. One that is all numbers is converted whole, or not at all."""
    if source.ndim != 2:
        what = f"an array of shape {source.shape}" if source.ndim else "a single object"
        advice = "Give a path, a DataFrame or a two-dimensional array."
        raise DataError(f"rows and columns are needed, but this is {what}", advice=advice, place=origin)
    if 0 in source.shape:
        cause = f"there are no {'columns' if len(source) else 'rows'}"
        raise DataError(cause, advice="Check the step that made or filtered the data.", place=origin)
    is_frame, na = is_pandas(source), na or Codes()
    dtypes = source.dtypes.tolist() if is_frame else [source.dtype] * source.shape[1]
    place = ArrayPlaces(origin)
    booleans = {j for j, dtype in enumerate(dtypes) if dtype.kind == "b"}
    if all(isinstance(dtype, np.dtype) and dtype.kind in _NUMERIC for dtype in set(dtypes)):
        values = source.to_numpy(np.float64) if is_frame else source.astype(np.float64, copy=False)
        return CellBlock(values, place, booleans=frozenset(booleans), na=na)

    values = np.empty(source.shape, order="F")
    columns, orders = {}, {}
    for j, dtype in enumerate(dtypes):
        if dtype.kind == "c":
            advice = "Take their real parts, if that is what is meant."
            raise DataError("this column holds complex numbers", advice=advice, place=place(0, j))
        series = source.iloc[:, j] if is_frame else source[:, j]
        if dtype.kind in _NUMERIC:
            values[:, j] = series.to_numpy(np.float64, na_value=np.nan)
            continue
        if getattr(dtype, "ordered", False):
            orders[j] = tuple(value for value in map(_value, dtype.categories.tolist()) if not na.has(value))
        items = np.where(series.isna(), None, series.to_numpy(object)) if is_frame else series
        if _is_boolean(items):
            booleans.add(j)
            values[:, j] = [item if isinstance(item, bool | np.bool_) else np.nan for item in items]
        else:
            columns[j] = Column(na)
            values[:, j] = _convert(items, columns[j])
    settle_marks(list(columns.values()), origin)
    return CellBlock(values, place, columns, frozenset(booleans), orders, na)


def text_rows(source: Any, most: int) -> list[list[str]]:
    """The first rows of a frame or an array, as a text file would have them."""
    if is_pandas(source):
        source = source.iloc[:most].astype(object).where(source.iloc[:most].notna(), None).to_numpy()
    return [[_text(item) for item in row] for row in source[:most].tolist()]


def _convert(items: Sequence[Any], column: Column) -> Floats:
    stretches = (items[start : start + _STRETCH] for start in range(0, len(items), _STRETCH))
    return np.concatenate([column.convert([_text(item) for item in stretch]) for stretch in stretches])


def _text(item: Any) -> str:
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    return "" if item is None else str(item).replace("\0", "")


def _is_boolean(items: Sequence[Any]) -> bool:
    """Truth values with gaps among them are stored as objects."""
    kinds = (type(item) for item in items if item is not None and not (isinstance(item, float) and item != item))
    return next(kinds, None) in (bool, np.bool_) and all(kind in (bool, np.bool_) for kind in kinds)


def _value(item: Any) -> Value:
    value = number(_text(item))
    return value if value is not None and np.isfinite(value) else level(clean(_text(item)))


def _from_arrow(source: Any, origin: str) -> Any:
    try:
        return source.to_pandas()
    except ImportError as error:  # Polars converts through pyarrow, but does not install it
        if not type(source).__module__.startswith("polars"):
            cause = f"converting this {type(source).__name__} needs {error.name or 'another package'}"
            raise DataError(cause, advice="Install it, or give a pandas DataFrame.", place=origin) from None
    import pandas as pd
    import polars as pl

    def converted(series: Any) -> Any:
        if isinstance(series.dtype, pl.Enum):
            return pd.Categorical(series.to_list(), list(series.dtype.categories), ordered=True)
        return series.to_numpy() if series.dtype.is_float() or series.dtype.is_integer() else series.to_list()

    if isinstance(source, pl.Series):
        return pd.Series(converted(source), name=source.name)
    return pd.DataFrame({series.name: converted(series) for series in source.get_columns()})


def _from_fields(source: Any, origin: str) -> Any:
    import pandas as pd

    try:
        return pd.DataFrame(source) if any(map(np.ndim, _fields(source))) else pd.Series(source)
    except (ValueError, TypeError):
        advice = "Give each name one column, all of the same length."
        raise DataError("these columns do not make a table", advice=advice, place=origin) from None


def _fields(source: Any) -> list[Any]:
    return [source[name] for name in (source if isinstance(source, dict) else source.dtype.names)]


def _read_npy(file: File) -> Any:
    try:
        return np.load(io.BytesIO(file.content), allow_pickle=False)
    except Exception as error:  # its header is Python text, which fails to parse in many ways
        cause = "holds Python objects, which are not loaded" if "pickle" in str(error) else "is damaged or cut short"
        advice = "Save an array of numbers with numpy.save."
        raise DataError(f"this .npy file {cause}", advice=advice, place=file.origin) from None


def _read_parquet(file: File) -> Any:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise needs_extra(file, "a Parquet file", "pyarrow", "parquet") from None
    try:
        return pq.ParquetFile(pa.BufferReader(file.content)).read(use_threads=False).to_pandas(use_threads=False)
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        cause = "this Parquet file is damaged or cut short"
        raise DataError(cause, advice="Copy or export it again.", place=file.origin) from error
