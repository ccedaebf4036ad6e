"""Workbooks and Parquet files, whose typed cells become text that reads back exactly."""

import contextlib
import datetime
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hawkes_jax.data.files.source import require_size


def _library(module: str, extra: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"Reading {path} needs the {extra} extra: pip install 'hawkes-jax[{extra}]'. Or export "
            "the log as CSV."
        ) from None


@contextlib.contextmanager
def _readable(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # These libraries raise classes of their own for a damaged file.
        raise ValueError(
            f"{path} cannot be read as {kind} ({error}). Save it again, or export it as CSV."
        ) from None


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():.6f} s"
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)


def workbook_rows(path: Path, notes: list[str]) -> list[list[str]]:
    """The rows of the longest sheet."""
    calamine = _library("python_calamine", "excel", path)
    with _readable(path, "a workbook"), path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
        sheet = max(sheets, key=lambda sheet: sheet.height)
        rows = sheet.to_python(skip_empty_area=False)
    if others := [repr(other.name) for other in sheets if other is not sheet and other.height]:
        notes.append(f"The sheet {sheet.name!r} is read. Left out: {', '.join(others)}.")
    return [list(map(_as_text, row)) for row in rows]


class Parquet:
    """A Parquet file, of which only the columns that are asked for are read."""

    def __init__(self, path: Path) -> None:
        self.path, self.arrow = path, _library("pyarrow", "parquet", path)
        self.parquet = _library("pyarrow.parquet", "parquet", path)
        with _readable(path, "Parquet"), self.parquet.ParquetFile(path) as file:
            self.names, self.length = file.schema_arrow.names, file.metadata.num_rows
        require_size(path, rows=self.length)

    def columns(self, names: list[str], length: int) -> list[list[str]]:
        """The first cells of these columns."""
        with _readable(self.path, "Parquet"), self.parquet.ParquetFile(self.path) as file:
            if length < self.length:
                table = next(file.iter_batches(length, columns=names))
            else:
                table = file.read(names)
            return [self._texts(table[name]) for name in names]

    def _texts(self, values: Any) -> list[str]:
        kind, types = values.type, self.arrow.types
        if types.is_duration(kind):
            ticks = self._texts(values.cast(self.arrow.int64()))
            return [f"{count} {kind.unit}" if count else "" for count in ticks]
        if types.is_nested(kind) or types.is_binary(kind):
            return [""] * len(values)
        return values.cast(self.arrow.large_string()).fill_null("").to_pylist()
