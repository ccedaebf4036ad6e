"""Numbers, and lengths of time that carry their own unit, such as 1:30:00, "1h 30m" and "PT90M".

A number has a decimal point or a decimal comma, with or without marks between thousands.
"""

import decimal
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import UNIT_SPELLINGS, convert
from hawkes_jax._utils.validation import show
from hawkes_jax.io.reader.cells import TYPED, Digits, as_written, by_shape, first_match


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"0+|0{{1,3}}(?P<mark>[{thousands} '’])000(?:(?P=mark)000)*"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]0*)?|[{mark}]0+)(?:[eE][-+]?0+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_OTHER = {".": ",", ",": "."}
_TYPED_DECIMAL = re.compile(rf"(-?\d+)\.(\d+)(?:[eE]([-+]?\d{{1,4}}))?{TYPED}")


class Notation(NamedTuple):
    """The decimal mark that the caller gave, and that which the file's delimiter suggests."""

    given: str | None = None
    usual: str | None = "."


def is_number(shape: str) -> bool:
    """Whether a shape is that of a number under either decimal mark."""
    return first_match(list(_PATTERNS.values()), shape) is not None


def without_points(written: pd.Series, mark: str | None) -> pd.Series:
    """A column with each `typed_number` like 1125e-3, if its other cells may have decimal commas.

    `mark` is the caller's decimal mark. Beside such commas, 1.125 would be read as thousands.
    """

    def respelled(cell: str) -> str:
        if (match := _TYPED_DECIMAL.fullmatch(cell)) is None:
            return cell
        whole, fraction, power = match.groups("0")
        return f"{whole}{fraction}e{int(power) - len(fraction)}"

    cells = written.tolist()
    if mark != "," and "," not in "".join(cells):
        return written
    return as_written(list(map(respelled, cells)), written.index, str(written.name))


def _decimal_mark(cells: pd.Series, shapes: list[tuple[str, np.ndarray]], usual: str | None) -> str:
    """The mark that the cells prove. Only shapes such as 1,234 can be read both ways."""
    texts, proofs, doubtful = cells.to_numpy(), dict.fromkeys(".,", 0), {}
    for shape, rows in shapes:
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(shape)]
        if len(fits) == 1:
            proofs[fits[0]] += len(rows)
        elif mark := next((mark for mark in ".," if mark in shape), None):
            # No thousands begin with a zero.
            proofs[mark] += sum(text.lstrip("+-")[0] == "0" for text in texts[rows])
            doubtful[mark] = np.r_[doubtful.get(mark, rows[:0]), rows]
    if any(proofs.values()) or not doubtful:
        return max(proofs, key=proofs.__getitem__)
    (mark, rows), *others = doubtful.items()
    if not others and mark == (usual or "."):
        return mark
    # Decimals are either padded with zeros or not, so 450 beside 1,800 shows thousands.
    bare = any(mark not in shape for shape, _ in shapes)
    if not others and bare and any(text.endswith("0") for text in texts[rows]):
        return _OTHER[mark]
    raise ValueError(
        f"Column {cells.name!r} has {show(texts[rows[0]])} in row {cells.index[rows[0]]}, where "
        f"{mark!r} could mark decimals or thousands. " + marked("Pass `decimal`: '.' or ','.")
    )


def _exact(texts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Integers past 2⁵³ with every digit, though some are written like 1.7e18 or 17.0."""
    if np.any(values % 1):
        return values
    pairs = zip(texts, values.tolist(), strict=True)
    return np.array([int(decimal.Decimal(text)) if value else 0 for text, value in pairs], np.int64)


def read_numbers(cells: pd.Series, notation: Notation) -> pd.Series:
    """The finite numbers, missing where a cell holds none. Integers stay exact if all are such."""
    shapes = [(shape, rows) for shape, rows in by_shape(cells) if is_number(shape)]
    mark = notation.given or _decimal_mark(cells, shapes, notation.usual)
    plain = str.maketrans({mark: ".", **dict.fromkeys(_OTHER[mark] + " '’")})
    texts, readable, whole = cells.to_numpy().copy(), np.zeros(len(cells), bool), True
    for shape, rows in shapes:
        # A slip that has the other mark is read too, if that cannot mark thousands.
        own = _PATTERNS[mark].fullmatch(shape) is not None
        if not own and (notation.given or shape.strip("+-0") != _OTHER[mark]):
            continue
        table = plain if own else str.maketrans(",", ".")
        if (bare := shape.translate(table)) != shape:
            texts[rows] = [text.translate(table) for text in texts[rows]]
        readable[rows], whole = True, whole and not bare.strip("+-0")
    texts[~readable] = "0"
    try:
        values = texts.astype(np.int64 if whole else float)
    except OverflowError:
        values = texts.astype(float)
    if values.dtype.kind == "f" and 2**53 < np.abs(values).max(initial=0) < 2**63:
        values = _exact(texts, values)
    numbers = pd.Series(pd.array(values), cells.index, name=cells.name)
    return numbers.where(readable & np.isfinite(values))


def typical_size(cells: pd.Series) -> float:
    """The median of the numbers, under whichever decimal mark reads more of them."""
    readings = (read_numbers(cells, Notation(mark)) for mark in ".,")
    values = max((reading.dropna() for reading in readings), key=len)
    return float(values.median()) if len(values) else np.nan


_LENGTH_CLOCKS = [
    re.compile(
        r"(?P<sign>-)?(?:(?P<days>0{1,6})(?: ?d(?:ays?)?,? \+?|[-.:]))?"
        r"(?P<first>0{1,9}):(?P<second>00):(?P<third>00)(?:[.,](?P<fraction>0+))?"
    ),
    re.compile(r"(?P<sign>-)?(?P<first>0{1,9}):(?P<second>00)(?:[.,](?P<fraction>0+))?"),
]
_LENGTH_UNITS = UNIT_SPELLINGS | {"m": "min", "μs": "us"}
_AMOUNT = re.compile(r"(?:, | |t)?(-?0(?:[0.,]*0)?) ?([a-zμ]+?)(?=t?0|[ ,]|$)", re.I)


def _amounts(shape: str) -> list[tuple[slice, str]]:
    """Where each number of a shape such as "0h 00m" lies, and its unit."""
    start, parts = int(shape[:1] in ("P", "p")), []
    # Before the T of an ISO 8601 length, M is months.
    if start and "m" in shape.lower().partition("t")[0]:
        return []
    while start < len(shape):
        match = _AMOUNT.match(shape, start)
        if not match or match[2].lower() not in _LENGTH_UNITS or not is_number(match[1]):
            return []
        parts.append((slice(*match.span(1)), _LENGTH_UNITS[match[2].lower()]))
        start = match.end()
    return parts


def is_length(shape: str) -> bool:
    """Whether a shape is that of a length with its own unit."""
    return first_match(_LENGTH_CLOCKS, shape) is not None or bool(_amounts(shape))


def _from_clock(digits: Digits, leading: str | None, cells: pd.Series) -> np.ndarray:
    first, second, third = map(digits.whole, ("first", "second", "third"))
    fraction = digits.billionths("fraction") / 1e9
    if "third" in digits.groups:
        seconds = 86400.0 * digits.whole("days") + 3600 * first + 60 * second + third + fraction
    elif leading in ("h", "min"):
        seconds = convert(60.0 * first + second + fraction, leading, "s") / 60
    else:
        raise ValueError(
            f"Column {cells.name!r} has {show(cells.iloc[0])} in row {cells.index[0]}, which could "
            + marked("be h:mm or m:ss. Write it as h:mm:ss, or pass `duration_unit`: 'h' or 'min'.")
        )
    sign = -1 if digits.groups["sign"] else 1
    return np.where((second < 60) & (third < 60), sign * seconds, np.nan)


def read_lengths(cells: pd.Series, notation: Notation, leading: str | None) -> pd.Series:
    """Seconds, or NaN. `leading` is the unit of the first field of a clock that has only two."""
    texts, seconds = cells.to_numpy(), np.full(len(cells), np.nan)
    amounts, owners, scales = [], [], []
    for shape, rows in by_shape(cells):
        if match := first_match(_LENGTH_CLOCKS, shape):
            seconds[rows] = _from_clock(Digits(match, texts[rows]), leading, cells.iloc[rows[:1]])
            continue
        for place, unit in _amounts(shape):
            amounts += [text[place] for text in texts[rows]]
            owners.append(rows)
            scales.append(np.full(len(rows), convert(1.0, unit, "s")))
    if amounts:
        rows = np.concatenate(owners)
        numbers = pd.Series(amounts, cells.index[rows], dtype=object, name=cells.name)
        values = read_numbers(numbers, notation).to_numpy(float, na_value=np.nan)
        values = values * np.concatenate(scales)
        seconds[rows] = np.bincount(rows, values)[rows]
    return pd.Series(seconds, cells.index)
