"""How a run's times relate to the dates in its files."""

from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import Literal, TypeAlias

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

    def time(self, date: str) -> float | None:
        """The time of the run at an ISO `date`; None if it is none, or there are no such dates."""
        try:
            origin, moment = map(datetime.fromisoformat, (self.origin, date))
            span = moment.replace(tzinfo=moment.tzinfo or origin.tzinfo) - origin
        except (ValueError, TypeError):
            return None
        return span.total_seconds() / SECONDS[self.unit] if self.calendar == STANDARD else None

    def date(self, when: float) -> str:
        """The date at a time of the run, in the form of `origin`; empty if there is none."""
        span = timedelta(seconds=when * SECONDS[self.unit])
        try:
            if self.calendar == STANDARD:
                return (datetime.fromisoformat(self.origin) + span).isoformat(sep=" ")
            if self.calendar == TIME_OF_DAY:
                start = datetime.combine(datetime(2000, 1, 1), time.fromisoformat(self.origin))
                return (start + span).time().isoformat()
        except (ValueError, OverflowError):
            return ""
        import cftime

        return str(cftime.num2date(0, f"seconds since {self.origin}", self.calendar) + span)
