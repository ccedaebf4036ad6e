"""From the columns of arrivals and ends to datetimes, or to timedeltas if they have no date."""

import dataclasses
import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax.io.reader import dates
from hawkes_jax.io.reader.cells import Texts, is_filled, note_rows, require_readable
from hawkes_jax.io.reader.clocks import Epoch, find_epoch, is_placeholder_number, place
from hawkes_jax.io.reader.kinds import (
    Parts,
    column_kind,
    is_compact_date,
    is_placeholder_date,
    is_placeholder_text,
    joined,
    sample,
    without_placeholders,
)
from hawkes_jax.io.reader.layout import Layout
from hawkes_jax.io.reader.numbers import Notation, read_numbers

_HALF_DAY = pd.Timedelta(hours=12)
_AS_NUMBERS = marked("Write them all as plain numbers, or pass `time_format`.")


class Times(NamedTuple):
    """The values of a time, and their text.

    Attributes:
        absent: The rows that are empty or hold a placeholder.
        skipped: The rows whose time the clocks skip.
        epoch: How the values were counted, if they were numbers.
    """

    values: pd.Series
    text: pd.Series
    absent: pd.Series
    skipped: pd.Series
    epoch: Epoch | None = None

    @property
    def unread(self) -> pd.Series:
        """The other rows that have no value."""
        return self.values.isna() & ~self.absent & ~self.skipped


class _Written(NamedTuple):
    """A time's whole text, that of its date, and its fields."""

    text: pd.Series
    date: pd.Series
    fields: pd.DataFrame


def _written(texts: Texts, parts: Parts) -> _Written:
    """The text and the fields of a time, which may be split into a date and a clock."""
    text = joined(texts, parts)
    if len(parts) == 1 or column_kind(texts[parts[-1]]) != "clock":
        return _Written(text, text, dates.read_fields(text))
    date, clock = joined(texts, parts[:-1]), dates.read_fields(texts[parts[-1]])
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
    """The wall times and offsets under a `strptime` format."""
    zoned = re.search("%[zZ]", time_format) is not None
    try:
        moments = pd.to_datetime(text, format=time_format, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ValueError(
            marked("`time_format` ") + f"{time_format!r} cannot be used: {error}"
        ) from None
    # pandas reads these two words as the present, whatever the format.
    walls, offset = moments.dt.tz_localize(None).mask(text.isin(["now", "today"])), np.nan
    if zoned and walls.notna().any():  # A log keeps the offset of its earliest time alone.
        shift = pd.to_datetime(text.iloc[walls.argmin()], format=time_format).utcoffset()
        walls, offset = walls + shift, shift.total_seconds()
    return pd.DataFrame({"wall": walls, "offset": offset, "label": ""})


def _agrees_with_format(stamps: pd.DataFrame, text: pd.Series, time_format: str) -> bool:
    """Whether the usual spellings, which are faster, read every cell and as the format would."""
    if stamps["wall"].count() < np.count_nonzero(text.to_numpy()):
        return False
    given = _by_format(some := sample(text), time_format)
    own = stamps.loc[some.index]
    shifts = pd.to_timedelta((own["offset"] - given["offset"]).fillna(0), unit="s").dt.as_unit("s")
    zoned_alike = own["offset"].notna() | given["offset"].isna()
    same = (given["wall"] + shifts == own["wall"]) & zoned_alike
    return dates.format_order(time_format) is not None and bool(same.all())


@dataclasses.dataclass(frozen=True)
class TimeParser:
    """How the caller says that times are written.

    `units` are those known for numeric columns, and `zeros` the Unix times that they count from.
    """

    units: dict[str, str | None]
    notation: Notation
    time_format: str | None
    zone: zoneinfo.ZoneInfo | None
    zeros: dict[str, int]

    def read(self, texts: Texts, layout: Layout, notes: list[str]) -> tuple[Times, Times | None]:
        """The arrivals and any ends."""
        both = [layout.time] + ([layout.end_time] if layout.end_time else [])
        written = {parts: _written(texts, parts) for parts in both if self._is_dated(texts, parts)}
        order = None if self.time_format is None else dates.format_order(self.time_format)
        if self.time_format is None and written:
            order = dates.find_order([(each.date, each.fields) for each in written.values()], notes)

        stamps = numbers = None
        if layout.time in written:
            own = written[layout.time]
            stamps = _within_calendar(self._stamps(own, order, strict=True), self.zone)
            _require_dates(own.text, stamps, self.time_format)
            if (walls := stamps["wall"].dropna()).size > 1 and walls.equals(walls.dt.normalize()):
                notes.append(f"Column {own.text.name!r} has no clock, so all arrive at midnight.")
            arrivals = self._from_stamps(stamps, own.text, ~is_filled(own.text), notes)
        else:
            text = texts[name := layout.time[0]]
            numbers = read_numbers(text, self.notation)
            require_readable(text, numbers, _AS_NUMBERS)
            epoch = Epoch(self.units[name] or "s", "unix", self.zeros.get(name, 0))
            epoch = epoch if epoch.since else find_epoch(numbers, name, self.units[name])
            arrivals = self._from_numbers(numbers, text, ~is_filled(text), epoch)
        if layout.end_time is None:
            return arrivals, None
        if layout.end_time not in written:
            return arrivals, self._numeric_ends(texts[layout.end_time[0]], numbers, arrivals.epoch)

        own = written[layout.end_time]
        is_clock = stamps is not None and column_kind(own.text) == "clock"
        if stamps is not None and is_clock:
            ends = _stamps(stamps["wall"].to_numpy().astype("M8[D]"), own.fields)
            ends = ends.fillna({"offset": stamps["offset"]})
        else:
            ends = self._stamps(own, order, strict=False)
        starts = arrivals.values if arrivals.values.dtype.kind == "M" else None
        absent = ~is_filled(own.text) | is_placeholder_date(ends["wall"], starts)
        absent |= is_placeholder_text(own.text, ends["wall"].isna() & ~absent)
        ends = ends.assign(wall=ends["wall"].mask(absent))
        if not is_clock:
            _require_dates(own.text.mask(absent, ""), ends, self.time_format)
        shares_date = len(layout.time) > 1 and layout.time[0] in layout.end_time
        if stamps is not None and (is_clock or shares_date):
            ends = _past_midnight(ends, stamps, own.text, notes)
        return arrivals, self._from_stamps(ends, own.text, absent, notes, starts)

    def _from_stamps(
        self,
        stamps: pd.DataFrame,
        text: pd.Series,
        absent: pd.Series,
        notes: list[str],
        starts: pd.Series | None = None,
    ) -> Times:
        values = place(stamps, text, self.zone, notes, starts)
        return Times(values, text, absent, values.isna() & stamps["wall"].notna())

    def _is_dated(self, texts: Texts, parts: Parts) -> bool:
        """Whether a time is written as a date or a clock, and not as a number."""
        text = texts[name := parts[0]]
        if column_kind(text) == "text":
            text = without_placeholders(text)
        if len(parts) > 1 or self.time_format is not None or column_kind(text) != "number":
            return True
        return self.units[name] is None and is_compact_date(text)

    def _from_numbers(
        self, numbers: pd.Series, text: pd.Series, absent: pd.Series, epoch: Epoch
    ) -> Times:
        values = epoch.place(numbers, text, self.zone)
        return Times(values, text, absent, values.isna() & numbers.notna(), epoch)

    def _numeric_ends(self, text: pd.Series, starts: pd.Series | None, like: Epoch | None) -> Times:
        """Ends count from the same zero as their starts."""
        numbers, unit = read_numbers(text, self.notation), self.units[str(text.name)]
        absent = ~is_filled(text) | is_placeholder_text(text, numbers.isna())
        require_readable(text.mask(absent, ""), numbers, _AS_NUMBERS)
        if like is None or starts is None:
            epoch = find_epoch(numbers[numbers.fillna(0) > 0], text.name, unit)
            starts = pd.Series(np.inf, text.index)
        else:
            epoch = like._replace(unit=unit or like.unit)
        if (unset := is_placeholder_number(numbers, starts, epoch)).any():
            # One such as 2⁶⁴ − 1 made floats of the rest.
            numbers = read_numbers(text.mask(unset, ""), self.notation)
        return self._from_numbers(numbers, text, absent | unset, epoch)

    def _stamps(self, written: _Written, order: str | None, *, strict: bool) -> pd.DataFrame:
        """Wall times by `time_format`, and the rest by the usual spellings.

        With `strict`, a format that fits no cell gives no time at all.
        """
        text, date, fields = written
        stamps = _stamps(dates.days_of(fields, order or "dmy"), fields)
        if self.time_format is not None and not _agrees_with_format(stamps, text, self.time_format):
            given = _by_format(text, self.time_format)
            if given["wall"].isna().all() and date is not text:
                days = _by_format(date, self.time_format)["wall"].to_numpy().astype("M8[D]")
                given = _stamps(days, fields)
            fitted = given["wall"].notna()
            if order is None or (strict and not fitted.any()) or not stamps["wall"].notna().any():
                stamps = given
            else:
                stamps = pd.concat([given[fitted], stamps[~fitted]]).sort_index()
        return stamps


def _within_calendar(stamps: pd.DataFrame, zone: zoneinfo.ZoneInfo | None) -> pd.DataFrame:
    """Without the times that an offset could move before the year 1 or past 9999."""
    days = stamps["wall"].to_numpy().astype("M8[D]")
    at_edge = (days <= np.datetime64("0001-01-01")) | (days >= np.datetime64("9999-12-31"))
    is_zoned = stamps["offset"].notna() | (zone is not None)
    return stamps.assign(wall=stamps["wall"].mask(at_edge & is_zoned))


def _require_dates(text: pd.Series, stamps: pd.DataFrame, time_format: str | None) -> None:
    remedy = "Pass a `time_format` that fits, in the codes of strptime: %Y, %m, %d, %H, %M, %S."
    if time_format is None and column_kind(text) == "clock":
        remedy = (
            "They are clocks with no date. Pass `time` as a date and a clock, or `time_format` if "
            "the log lies within one day."
        )
    require_readable(text, stamps["wall"], marked(remedy))


def _past_midnight(
    ends: pd.DataFrame, starts: pd.DataFrame, text: pd.Series, notes: list[str]
) -> pd.DataFrame:
    """Ends that have their start's date, moved to the next day where the stay is then short."""
    late = ends["wall"] < starts["wall"] - _HALF_DAY
    note_rows(notes, text, late, "with an end past midnight, taken as on the next day")
    return ends.assign(wall=ends["wall"].mask(late, ends["wall"] + 2 * _HALF_DAY))
