"""From the columns of arrivals and ends to datetimes, or to timedeltas if they have no date."""

import dataclasses
import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from hawkes_jax.data.files import dates
from hawkes_jax.data.files.cells import note_rows, require_readable
from hawkes_jax.data.files.columns import Layout, Parts, is_compact
from hawkes_jax.data.files.epochs import Epoch, from_numbers
from hawkes_jax.data.files.kinds import column_kind, sample
from hawkes_jax.data.files.numbers import Notation
from hawkes_jax.data.files.table import Texts
from hawkes_jax.data.files.zones import place

_HALF_DAY = pd.Timedelta(hours=12)


class Times(NamedTuple):
    """The values of a time, their text, and how they were counted if they were numbers."""

    values: pd.Series
    text: pd.Series
    epoch: Epoch | None = None


class _Written(NamedTuple):
    """A time's whole text, that of its date, and its fields."""

    text: pd.Series
    date: pd.Series
    fields: pd.DataFrame


def _joined(texts: Texts, parts: Parts) -> pd.Series:
    """The cells with spaces between them. One that lacks a part is empty."""
    if len(parts) == 1:
        return texts[parts[0]]
    rows = zip(*(texts[part].tolist() for part in parts), strict=True)
    joined = [" ".join(row) if all(row) else "" for row in rows]
    return pd.Series(joined, texts[parts[0]].index, dtype=object, name=" + ".join(parts))


def _written(texts: Texts, parts: Parts) -> _Written:
    text = _joined(texts, parts)
    if len(parts) == 1 or column_kind(texts[parts[-1]]) != "clock":
        return _Written(text, text, dates.read_fields(text))
    date, clock = _joined(texts, parts[:-1]), dates.read_fields(texts[parts[-1]])
    own = {name: clock[name] for name in ("clock", "offset", "label")}
    return _Written(text, date, dates.read_fields(date).assign(**own))


def _stamps(days: np.ndarray, fields: pd.DataFrame) -> pd.DataFrame:
    """Wall times in microseconds, or in nanoseconds if the clocks have them."""
    clock = fields["clock"].to_numpy()
    fine = bool(np.any(clock[clock > 0] % 1000))
    valid = clock >= 0
    if fine:  # Nanoseconds reach only so far.
        valid &= (days > np.datetime64("1678")) & (days < np.datetime64("2262"))
    ticks = clock.astype("m8[ns]") if fine else (clock // 1000).astype("m8[us]")
    walls = np.where(valid, days, np.datetime64("NaT", "D")) + ticks
    return fields[["offset", "label"]].assign(wall=walls)


def _by_format(text: pd.Series, time_format: str) -> pd.DataFrame:
    zoned = re.search("%[zZ]", time_format) is not None
    try:
        moments = pd.to_datetime(text, format=time_format, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ValueError(f"time_format {time_format!r} cannot be used: {error}") from None
    # pandas reads these two words as the present, whatever the format.
    walls = moments.dt.tz_localize(None).mask(text.isin(["now", "today"]))
    return pd.DataFrame({"wall": walls, "offset": 0.0 if zoned else np.nan, "label": ""})


def _agree(stamps: pd.DataFrame, text: pd.Series, time_format: str) -> bool:
    """Whether the usual spellings, which are faster, read every cell and as the format would."""
    if stamps["wall"].count() < np.count_nonzero(text.to_numpy()):
        return False
    given = _by_format(some := sample(text), time_format)
    walls = stamps.loc[some.index, "wall"]
    return dates.format_order(time_format) is not None and bool((given["wall"] == walls).all())


@dataclasses.dataclass(frozen=True)
class Clock:
    """How the caller says that times are written. `units` are those known for numeric columns."""

    units: dict[str, str | None]
    notation: Notation
    time_format: str | None
    zone: zoneinfo.ZoneInfo | None

    def read(self, texts: Texts, layout: Layout, notes: list[str]) -> tuple[Times, Times | None]:
        """The arrivals and any ends."""
        both = [layout.time] + ([layout.end_time] if layout.end_time else [])
        written = {parts: _written(texts, parts) for parts in both if self._is_dated(texts, parts)}
        order = None if self.time_format is None else dates.format_order(self.time_format)
        if self.time_format is None and written:
            order = dates.find_order([(each.date, each.fields) for each in written.values()], notes)

        stamps = None
        if layout.time in written:
            own = written[layout.time]
            stamps = self._stamps(own, order, strict=True)
            if (walls := stamps["wall"].dropna()).size > 1 and walls.equals(walls.dt.normalize()):
                notes.append(f"Column {own.text.name!r} has no clock, so all arrive at midnight.")
            arrivals = Times(place(stamps, own.text, self.zone, notes), own.text)
        else:
            arrivals = self._numeric(texts[layout.time[0]], None)
        if layout.end_time is None:
            return arrivals, None
        if layout.end_time not in written:
            return arrivals, self._numeric(texts[layout.end_time[0]], arrivals.epoch)

        own = written[layout.end_time]
        if stamps is not None and column_kind(own.text) == "clock":
            ends = _stamps(stamps["wall"].to_numpy().astype("M8[D]"), own.fields)
            ends = _past_midnight(
                ends.fillna({"offset": stamps["offset"]}), stamps, own.text, notes
            )
        else:
            ends = self._stamps(own, order, strict=False)
            if stamps is not None and len(layout.time) > 1 and layout.time[0] in layout.end_time:
                ends = _past_midnight(ends, stamps, own.text, notes)
        starts = arrivals.values if arrivals.values.dtype.kind == "M" else None
        return arrivals, Times(place(ends, own.text, self.zone, notes, starts), own.text)

    def _is_dated(self, texts: Texts, parts: Parts) -> bool:
        text = texts[name := parts[0]]
        if len(parts) > 1 or self.time_format is not None or column_kind(text) != "number":
            return True
        return self.units[name] is None and is_compact(text)

    def _numeric(self, text: pd.Series, like: Epoch | None) -> Times:
        epoch, values = from_numbers(text, self.notation, self.units[str(text.name)], like)
        return Times(epoch.place(values, text, self.zone), text, epoch)

    def _stamps(self, written: _Written, order: str | None, *, strict: bool) -> pd.DataFrame:
        """With `strict`, a `time_format` must fit some cell. Usual spellings fill in the rest."""
        text, date, fields = written
        stamps = _stamps(dates.days_of(fields, order or "dmy"), fields)
        remedy = "Pass a time_format that fits, such as '%d/%m/%Y %H:%M'."
        if self.time_format is not None and not _agree(stamps, text, self.time_format):
            given = _by_format(text, self.time_format)
            if given["wall"].isna().all() and date is not text:
                days = _by_format(date, self.time_format)["wall"].to_numpy().astype("M8[D]")
                given = _stamps(days, fields)
            fitted = given["wall"].notna()
            if order is None or (strict and not fitted.any()) or not stamps["wall"].notna().any():
                stamps = given
            else:
                stamps = pd.concat([given[fitted], stamps[~fitted]]).sort_index()
        elif self.time_format is None and column_kind(text) == "clock":
            remedy = (
                "They are clocks with no date. Pass time as a date and a clock, or time_format if "
                "the log lies within one day."
            )
        require_readable(text, stamps["wall"], remedy)
        return stamps


def _past_midnight(
    ends: pd.DataFrame, starts: pd.DataFrame, text: pd.Series, notes: list[str]
) -> pd.DataFrame:
    """Ends that have their start's date, moved to the next day where the stay is then short."""
    late = ends["wall"] < starts["wall"] - _HALF_DAY
    note_rows(notes, text, late, "with an end past midnight, taken as on the next day")
    return ends.assign(wall=ends["wall"].mask(late, ends["wall"] + 2 * _HALF_DAY))
