"""Workbooks and Parquet files, whose typed cells become text that reads back exactly."""

import contextlib
import datetime
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hawkes_jax._utils.reporting import printable
from hawkes_jax.io.reader.cells import typed_number
from hawkes_jax.io.reader.source import require_size


def _library(module: str, extra: str, path: Path) -> Any:
    """An optional dependency, or an error that names its extra."""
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
            f"{path} cannot be read as {kind} ({printable(str(error))}). Save it again, or export "
            "it as CSV."
        ) from None


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():.6f} s"
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else typed_number(cell)
    return "" if cell is None else str(cell)


def workbook_rows(path: Path, notes: list[str]) -> list[list[str]]:
    """The rows of the longest visible sheet. Error cells, such as #N/A, come as empty ones."""
    calamine = _library("python_calamine", "excel", path)
    with _readable(path, "a workbook"), path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        tables = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        shown = {s.name for s in tables if s.visible == calamine.SheetVisibleEnum.Visible}
        sheets = [book.get_sheet_by_name(each.name) for each in tables]
        sheet = max(sheets, key=lambda s: (s.name in shown and s.height > 0, s.height))
        rows = sheet.to_python(skip_empty_area=False)
    labels = {s.name: repr(s.name) + " (hidden)" * (s.name not in shown) for s in sheets}
    if others := [labels[other.name] for other in sheets if other is not sheet and other.height]:
        notes.append(f"The sheet {labels[sheet.name]} is read. Left out: {', '.join(others)}.")
    return [list(map(_as_text, row)) for row in rows]


class Parquet:
    """A Parquet file, of which only the columns that are asked for are read."""

    def __init__(self, path: Path) -> None:
        self.path, self.arrow = path, _library("pyarrow", "parquet", path)
        self.parquet = _library("pyarrow.parquet", "parquet", path)
        with _readable(path, "Parquet"), self.parquet.ParquetFile(path) as file:
            fields, self.length = list(file.schema_arrow), file.metadata.num_rows
            self.int96 = {column.path for column in file.schema if column.physical_type == "INT96"}
        require_size(path, rows=self.length)
        self.names = [field.name for field in fields]
        self.zones = [getattr(field.type, "tz", None) for field in fields]

    def head(self, length: int) -> list[list[str]]:
        """The first cells of every column. One whose type has no text is blank."""
        with _readable(self.path, "Parquet"), self._open("us") as file:
            batch = next(file.iter_batches(length))
        columns = []
        for values in batch.columns:
            try:
                columns.append(self._texts(values))
            except (self.arrow.ArrowException, UnicodeDecodeError):
                columns.append([""] * len(values))
        return columns

    def column(self, position: int) -> list[str]:
        """All the cells of a column."""

        def read(int96_unit: str) -> list[str]:
            with _readable(self.path, "Parquet"), self._open(int96_unit) as file:
                return self._texts(file.reader.read_column(position))

        if self.names[position] not in self.int96:
            return read("us")
        # INT96 holds nanoseconds in any year, but 64 bits hold them only from 1678 to 2261.
        pairs = zip(read("ns"), read("us"), strict=True)
        return [fine if "1678" < coarse < "2262" else coarse for fine, coarse in pairs]

    def _open(self, int96_unit: str) -> Any:
        return self.parquet.ParquetFile(self.path, coerce_int96_timestamp_unit=int96_unit)

    def _texts(self, values: Any) -> list[str]:
        types = self.arrow.types
        kind = values.type.value_type if types.is_dictionary(values.type) else values.type
        if types.is_duration(kind):
            ticks = self._texts(values.cast(self.arrow.int64()))
            return [f"{count} {kind.unit}" if count else "" for count in ticks]
        if types.is_nested(kind):
            return [""] * len(values)
        texts = values.cast(self.arrow.large_string()).fill_null("").to_pylist()
        if types.is_boolean(kind):  # As JSON and workbooks give them.
            return list(map(str.capitalize, texts))
        if types.is_floating(kind):
            return ["" if text == "nan" else typed_number(text) for text in texts]
        return list(map(typed_number, texts)) if types.is_decimal(kind) else texts
