"""From a file to a table of text cells."""

import codecs
import csv
import io
import os
import re
from pathlib import Path

import pandas as pd

from hawkes_jax.numerics.arguments import show

_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_DELIMITERS = ",;\t|"
_VALUE = re.compile(r"[-+]?\d[-+\d\s.,:/eETZ]*")


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The rows of a delimited text file, as stripped text, indexed by their row in the file.

    Blank rows are dropped. Without a header the columns are called "column 0" and so on.
    """
    text = _text(path)
    body = text.lstrip("\r\n")
    if not body.strip():
        raise ValueError(f"{path} is empty. Pass a file with one row for each event.")
    try:
        cells = pd.read_csv(
            io.StringIO(body),
            sep=_delimiter(body),
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError, csv.Error) as error:
        cause = str(error).split("error: ")[-1].strip()
        raise ValueError(
            f"{path} is not a table ({cause}). Save it as CSV with the header on the first row."
        ) from None
    cells.index += 1 + text[: len(text) - len(body)].count("\n")
    cells = cells.apply(lambda column: column.str.strip())
    cells = cells[(cells != "").any(axis=1)]
    first = cells.iloc[0].tolist() if len(cells) else []
    if any(_VALUE.fullmatch(cell) for cell in first):
        first = [""] * len(first)
    else:
        cells = cells.iloc[1:]
    if cells.empty:
        raise ValueError(f"{path} has no rows below its header. Pass a file with events in it.")
    cells.columns = [
        name if name and first.count(name) == 1 else f"{name} column {position}".strip()
        for position, name in enumerate(first)
    ]
    return cells


def _text(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is {show(path)}. Pass the path of a file.")
    data = Path(path).expanduser().read_bytes()
    # Times and numbers are ASCII in every code page, so a wrong one can only garble names.
    try:
        text = data.decode(_MARKS.get(data[:2], "utf-8-sig"))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Export the log as CSV.")
    return text


def _delimiter(text: str) -> str:
    header = text[:65536].splitlines()[:1]
    return max(_DELIMITERS, key=lambda mark: len(next(csv.reader(header, delimiter=mark))))
