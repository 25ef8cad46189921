"""The times of a file's rows, before and after they are given an origin."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

from vfp_cli.observations.tables.dates import read_clock
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import SECONDS, STANDARD, TIME_OF_DAY, Clock

TICK = timedelta(microseconds=1)
HOUR, DAY = 3_600_000_000, 86_400_000_000
NO_TIME = -(2**63)
"""NumPy's NaT."""
EPOCH = datetime(1970, 1, 1)
SINCE_EPOCH = "microseconds since 1970-01-01"


def ticks_of(date: datetime) -> int:
    return (date - (EPOCH if date.tzinfo is None else EPOCH.replace(tzinfo=UTC))) // TICK


def calendar_of(earliest: Any) -> str:
    """Return the calendar of a record that begins with this date of cftime's."""
    real = earliest.calendar in ("standard", "gregorian", "proleptic_gregorian")
    return STANDARD if real and earliest.year > 1582 else str(earliest.calendar)


@dataclass(frozen=True)
class Stamps:
    """Plain numbers; or, with a `calendar`, microseconds from 1970, in UTC if there is a `zone`."""

    values: Array
    calendar: str = ""
    zone: tzinfo | None = None

    def clock(self, start: Any, unit: str) -> Clock:
        """Return the clock whose origin is the stamp `start`."""
        if not self.calendar:
            return Clock(unit=unit)
        if self.calendar not in (STANDARD, TIME_OF_DAY):
            import cftime

            return Clock(
                str(cftime.num2date(start, SINCE_EPOCH, self.calendar)), unit, self.calendar
            )
        date = EPOCH + int(start) * TICK
        if self.zone is not None:
            date = date.replace(tzinfo=UTC).astimezone(self.zone)
        origin = date.isoformat(sep=" ") if self.calendar == STANDARD else date.time().isoformat()
        return Clock(origin, unit, self.calendar)

    def on(self, clock: Clock) -> Array | None:
        """Return the times by this clock; None if they are of another kind than its origin."""
        if not (self.calendar and clock.origin):
            return None if self.calendar or clock.origin else self.values
        if clock.calendar != self.calendar:
            return None
        if self.calendar == TIME_OF_DAY:
            start = (read_clock(clock.origin) or timedelta()) // TICK
        elif self.calendar == STANDARD:
            origin = datetime.fromisoformat(clock.origin)
            if (origin.tzinfo is None) != (self.zone is None):
                return None
            start = ticks_of(origin)
        else:
            import cftime

            date = cftime.num2date(0, f"seconds since {clock.origin}", self.calendar)
            start = int(cftime.date2num(date, SINCE_EPOCH, self.calendar))
        return (self.values - start) / 1e6 / SECONDS[clock.unit]
