"""How a run's times relate to the dates in its files."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from vfp_cli.support.errors import SettingError
from vfp_cli.support.settings import check

TimeUnit: TypeAlias = Literal["day", "hour", "minute", "second"]
SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
STANDARD = "standard"
TIME_OF_DAY = "time of day"
"""The calendar of times that come without a date."""


@dataclass(frozen=True)
class Clock:
    """Times count in `unit`s from the date `origin`. Without an origin they are plain numbers."""

    origin: str = ""
    unit: str = "day"
    calendar: str = STANDARD

    def time(self, key: str, when: Any) -> float:
        """Return the time of the run at a date, or at a number. The `key` is for a message."""
        if isinstance(when, Real) and not is_date(when):
            check(key, when, float)
            return float(when)
        try:
            return self._since_origin(when).total_seconds() / SECONDS[self.unit]
        except (ValueError, TypeError, AttributeError):
            like = (
                f"a date such as {self.origin}" if self.origin else "dates for the observations too"
            )
            raise SettingError(key, when, f"use a number, or {like}.") from None

    def _since_origin(self, when: Any) -> timedelta:
        """Return the time since the origin. A date without a zone is taken in the origin's."""
        if self.calendar == TIME_OF_DAY:
            start = datetime.combine(datetime.min, time.fromisoformat(self.origin)) - datetime.min
            return _plain(when) - start
        if self.calendar != STANDARD:
            import cftime

            dates = (
                cftime.num2date(0, f"seconds since {moment}", self.calendar)
                for moment in (when, self.origin)
            )
            return next(dates) - next(dates)
        origin, moment = datetime.fromisoformat(self.origin), as_datetime(when)
        return moment.replace(tzinfo=moment.tzinfo or origin.tzinfo) - origin

    def date(self, when: float) -> str:
        """Return the date at a time of the run, in the form of `origin`; empty if there is none."""
        try:
            span = timedelta(seconds=when * SECONDS[self.unit])
            if self.calendar == STANDARD:
                return (datetime.fromisoformat(self.origin) + span).isoformat(sep=" ")
            if self.calendar == TIME_OF_DAY:
                start = datetime.combine(datetime(2000, 1, 1), time.fromisoformat(self.origin))
                return (start + span).time().isoformat()
        except (ValueError, OverflowError):
            return ""
        import cftime

        return str(cftime.num2date(0, f"seconds since {self.origin}", self.calendar) + span)


def is_date(when: object) -> bool:
    """Tell whether this is a date or a duration, of Python's, NumPy's, pandas' or cftime's."""
    kinds = date | timedelta | np.datetime64 | np.timedelta64
    return isinstance(when, kinds) or hasattr(when, "calendar") or hasattr(when, "start_time")


def as_datetime(when: Any) -> datetime:
    """Convert any kind of date, or ISO text, to a datetime."""
    return datetime.fromisoformat(str(_plain(getattr(when, "start_time", when))))


def _plain(when: Any) -> Any:
    """Convert one of NumPy's dates or durations to Python's own kind."""
    if isinstance(when, np.datetime64 | np.timedelta64):
        return when.astype(f"{when.dtype.char}8[us]").item()
    return when
