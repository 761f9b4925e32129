"""The files of SPSS, Stata, SAS and R, with their value labels and the missing values that they declare."""

from __future__ import annotations

import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from posdsl.backends.quiet import quietly
from posdsl.grammar.diagnostics import DataError, listing, spell
from posdsl.reading.cells import clean, quote
from posdsl.reading.decoding import File, needs_extra
from posdsl.reading.workbook import chosen

# For each kind of file, its name in messages, its reader in pyreadstat, and its extra.
READSTAT = {
    "sav": ("an SPSS file", "read_sav", "spss"),
    "por": ("an SPSS portable file", "read_por", "spss"),
    "dta": ("a Stata file", "read_dta", "stata"),
    "sas7bdat": ("a SAS file", "read_sas7bdat", "sas"),
    "xpt": ("a SAS transport file", "read_xport", "sas"),
}


@dataclass(frozen=True, eq=False)
class Opened:
    """A Grid, a DataFrame, a Series or an array. `labels` has the value labels of its columns, by position."""

    content: Any
    origin: str
    labels: Mapping[int, Mapping[float, str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Variable:
    """A column, with the label of each code, and the ranges of codes that stand for a missing value."""

    values: Any
    labels: Mapping[Any, str] = field(default_factory=dict)
    missing: Sequence[tuple[Any, Any]] = ()


def read_statistical(file: File) -> Opened:
    what, reader, extra = READSTAT[file.kind]
    try:
        import pyreadstat
    except ImportError:
        raise needs_extra(file, what, "pyreadstat", extra) from None
    # The lettered missing values of Stata and SAS come as NaN. Those of SPSS are kept here, to be counted.
    options = {"user_missing": True} if file.kind == "sav" else {}
    try:
        frame, about = getattr(pyreadstat, reader)(io.BytesIO(file.content), **options)
    except Exception as error:  # it fails in the C library, in decoding text, or in converting dates
        raise _unreadable(file, what, error) from error
    variables = []
    for name in frame.columns:
        missing = [(each["lo"], each["hi"]) for each in about.missing_ranges.get(name, ())]
        variables.append((name, _Variable(frame[name], about.variable_value_labels.get(name, {}), missing)))
    return _assembled(file.origin, variables)


def read_r(file: File, wanted: str | float | None) -> Opened:
    """An .rds file holds one object, which may be a list of tables, and an .RData file holds objects by name."""
    try:
        import rdata
    except ImportError:
        raise needs_extra(file, "an R data file", "rdata", "r") from None
    try:
        with quietly():  # of classes, such as a tibble's, that change nothing here
            content = _r_content(rdata, file.content)
    except Exception as error:
        raise _unreadable(file, "an R data file", error) from error
    notes: tuple[str, ...] = ()
    if isinstance(content, dict):
        content = _r_object({str(name): each for name, each in content.items()}, wanted, file.origin)
    elif wanted is not None:
        notes = (f"{file.origin} holds a single object, so `sheet` had no effect.",)
    if isinstance(content, _Frame):
        source = _assembled(file.origin, content.variables, content.row_names)
        return Opened(source.content, file.origin, source.labels, source.notes + notes)
    if not hasattr(content, "ndim"):
        raise _no_table(file.origin)
    if hasattr(content, "to_pandas") and content.ndim <= 2:  # it has dimnames
        content = content.to_pandas()
    return Opened(np.asarray(content) if content.ndim > 2 else content, file.origin, notes=notes)


def _assembled(origin: str, variables: Iterable[tuple[str, _Variable]], index: Any = None) -> Opened:
    import pandas as pd

    names, columns, labels, blanked = [], {}, {}, {}
    for j, (name, variable) in enumerate(variables):
        column = pd.Series(variable.values).infer_objects()
        is_numeric = column.dtype.kind in "fiu"
        gone = np.zeros(len(column), dtype=bool)
        for low, high in variable.missing:
            gone |= (column.between(low, high) if is_numeric else column == low).to_numpy(bool, na_value=False)
        if gone.any():
            column, blanked[name] = column.mask(gone), int(gone.sum())
        if is_numeric:
            known = {code: text for code, text in variable.labels.items() if not isinstance(code, str)}
            labels[j] = {float(code): clean(text) for code, text in known.items()}
        names.append(name)
        columns[j] = column
    frame = pd.DataFrame(columns).set_axis(names, axis="columns")
    if index is not None and len(index) == len(frame):
        frame.index = index
    note = f"{origin} declares codes for missing values. Cells that hold one: {sum(blanked.values()):,}, in "
    return Opened(frame, origin, labels, (f"{note}{listing(map(spell, blanked), 4)}.",) if blanked else ())


@dataclass(frozen=True, eq=False)
class _Frame:
    variables: list[tuple[str, _Variable]]
    row_names: Any


def _r_content(rdata: Any, saved: bytes) -> Any:
    """A workspace is a chain of named objects. Only those that may be tables are converted, not functions or fits."""
    is_workspace, types = saved.startswith(b"RD"), rdata.parser.RObjectType
    parsed = rdata.parser.parse_data(saved, extension=".rda" if is_workspace else ".rds")
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
    convert = rdata.conversion.SimpleConverter(constructors, default_encoding=parsed.extra.encoding or "utf-8").convert
    if not is_workspace:
        return convert(parsed.object)
    objects, link = {}, parsed.object
    while link.info.type is types.LIST:
        name, (value, link) = convert(link.tag), link.value
        if value.info.type in (types.VEC, types.REAL, types.INT, types.LGL, types.STR):
            classes = convert(value.attributes).get("class", ()) if value.attributes else ()
            if "data.frame" in classes or not len(classes):
                objects[name] = convert(value)
    return objects


def _r_object(objects: Mapping[str, Any], wanted: str | float | None, origin: str) -> Any:
    tables = [name for name, each in objects.items() if isinstance(each, _Frame) or getattr(each, "ndim", 0) == 2]
    if not tables and len(objects) != 1:
        raise _no_table(origin)
    if wanted is not None and tables:
        return objects[chosen(tables, wanted, "data frame or matrix", origin)]
    if len(tables) > 1:
        cause = f"this file holds {len(tables)} tables: {listing(map(quote, tables))}"
        raise DataError(cause, advice=f"Choose one, as in samples(..., sheet = {quote(tables[0])}).", place=origin)
    only = objects[tables[0]] if tables else next(iter(objects.values()))
    return _r_object(only, wanted, origin) if isinstance(only, dict) else only


def _r_frame(columns: Any, attributes: Mapping[str, Any]) -> Any:
    """Unlike rdata's own, this keeps both of two columns that share a name, so that neither passes for the other."""
    if not isinstance(columns, Mapping):
        return None
    variables = []
    for name in map(str, attributes["names"]):
        column = columns[name]
        if isinstance(column, _Variable):
            variables.append((name, column))
        elif getattr(column, "ndim", 0) == 2:  # a matrix as a column, as scale() gives
            parts = _r_vector(column).T
            suffixes = [f".{k + 1}" for k in range(len(parts))] if len(parts) > 1 else [""]
            variables += [(name + suffix, _Variable(part)) for suffix, part in zip(suffixes, parts, strict=True)]
        elif getattr(column, "ndim", 0) == 1:
            variables.append((name, _Variable(_r_vector(column))))
    row_names = np.asarray(attributes.get("row.names", ()))
    return _Frame(variables, row_names if row_names.dtype.kind in "UO" else None)


def _r_vector(values: Any) -> Any:
    """With NaN or None for NA. Factors stay as they are."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(object if values.dtype.kind == "b" else float), np.nan)
    return values if hasattr(values, "categories") else np.asarray(values)


def _r_labelled(values: Any, attributes: Mapping[str, Any]) -> _Variable:
    """A column that the package haven has read from SPSS, Stata or SAS."""
    labels = attributes["labels"].to_pandas() if hasattr(attributes.get("labels"), "to_pandas") else {}
    missing = [(code, code) for code in attributes.get("na_values", ())]
    if "na_range" in attributes:
        missing.append(tuple(attributes["na_range"]))
    return _Variable(_r_vector(values), {code: str(text) for text, code in labels.items()}, missing)


def _r_time(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Dates are stored as numbers, but are no more variables here than in a text file."""
    import pandas as pd

    unit = "D" if "Date" in attributes["class"] else "s"
    return pd.to_datetime(_r_vector(values), unit=unit, errors="coerce").to_numpy()


def _r_long(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps the bits of each integer in a double, and the least integer for NA."""
    whole = np.asarray(values, dtype=np.float64).view(np.int64)
    return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)


_R_CLASSES = {
    "data.frame": _r_frame,
    "haven_labelled": _r_labelled,
    "Date": _r_time,
    "POSIXct": _r_time,
    "integer64": _r_long,
}


def _no_table(origin: str) -> DataError:
    advice = "Save one from R with saveRDS(as.data.frame(x), ...)."
    return DataError("this R file holds no data frame or matrix", advice=advice, place=origin)


def _unreadable(file: File, what: str, error: Exception) -> DataError:
    cause = f"this is {what} that is damaged, cut short or of a kind that cannot be read ({quote(str(error))})"
    return DataError(cause, advice="Save the table again by itself, or export it as CSV.", place=file.origin)
