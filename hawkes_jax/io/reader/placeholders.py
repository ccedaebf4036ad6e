"""What databases write in place of an end that they do not have."""

import numpy as np
import pandas as pd

# The zeros of Go and .NET, SQL Server, spreadsheets, Windows and Unix.
_ZEROS = np.array(
    ["0001-01-01", "1753-01-01", "1899-12-31", "1904-01-01", "1601-01-01", "1970-01-01"], "M8[D]"
)
_WORDS = r"(?i)0000-00-00.*|.*\b9999\b.*|inf(inity)?|open|active|running|ongoing|in.progress"
_WORDS += "|unknown"
_YEARS = r".*\b(?:0001|1601|1753|1899|1900|1969|1970|2099|2100|2[2-9]\d\d)\b.*"
_LARGEST = [2.0**31 - 1, 2.0**32 - 1, 2.0**63, 2.0**64]


def is_zero_date(days: np.ndarray) -> np.ndarray:
    """Which dates are a system's zero, in any time zone."""
    return np.isin(days, _ZEROS[:, None] + np.arange(-1, 2).astype("m8[D]"))


def is_largest(numbers: pd.Series) -> np.ndarray:
    """Which numbers are the largest that an integer of 32 or 64 bits holds."""
    return np.isin(numbers.to_numpy(float, na_value=np.nan), _LARGEST)


def in_words(text: pd.Series, unread: pd.Series) -> pd.Series:
    """Which of the cells that gave no value say that there is no end."""
    found = pd.Series(False, text.index)
    found[unread] = text[unread].str.slice(0, 80).str.fullmatch(_WORDS).to_numpy(bool)
    return found


def without_likely(cells: pd.Series) -> pd.Series:
    """The cells that do not look like placeholders, which may be most of a column of ends."""
    return cells[~cells.str.slice(0, 80).str.fullmatch(f"{_WORDS}|{_YEARS}").to_numpy(bool)]


def in_dates(ends: pd.Series, starts: pd.Series | None) -> pd.Series:
    """Which wall times are a zero or a far future, such as 9999-12-31, and far from the starts."""
    years = ends.dt.year
    if starts is None or not starts.notna().any():
        return years >= 9000
    usual = starts.dt.year.median()
    zero = is_zero_date(ends.to_numpy().astype("M8[D]")) & (years < usual - 1)
    return zero | (years >= 9000) | ((years >= 2038) & (years > usual + 10) & _is_round(ends))


def _is_round(ends: pd.Series) -> pd.Series:
    """The turn of a year, or the last day of Unix time in 32 bits, of SQL Server or of pandas."""
    dates = 100 * ends.dt.month + ends.dt.day
    return dates.isin([101, 1231]) | (10_000.0 * ends.dt.year + dates).isin(
        [20380119, 20790606, 21060207, 22620411]
    )
