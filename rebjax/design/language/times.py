"""Dates and durations are seconds inside a term. Convert them to seconds, and back for the user's own code."""

from __future__ import annotations

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.reading.spellings import ISO_TIME

_SCALARS = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


class Clock(NamedTuple):
    """What a number of seconds stands for."""

    is_date: bool
    zone: Any = None
    unit: str = "us"
    as_objects: bool = False  # datetime.date, which pandas has no dtype for

    def restore(self, seconds: Any) -> Any:
        """Times from seconds, to the microsecond, which is what a float64 holds of a date."""
        if clock_of(seconds) is not None:
            return seconds
        ticks = np.round(np.ravel(seconds).astype(float) * 1e6).astype("m8[us]")
        times = pd.Series(ticks + np.datetime64(0, "us") if self.is_date else ticks)
        if (coarse := times.dt.as_unit(self.unit)).equals(times) or (coarse == times).all():
            times = coarse
        if self.zone is not None:
            times = times.dt.tz_localize("UTC").dt.tz_convert(self.zone)
        if self.as_objects:
            times = times.dt.date
        if isinstance(seconds, pd.Series):
            return times.set_axis(seconds.index).rename(seconds.name)
        return times if np.ndim(seconds) else times.iloc[0]


DURATION = Clock(is_date=False)


def _as_times(value: Any) -> pd.Series | None:
    if isinstance(value, _SCALARS):
        value = [value]
    elif isinstance(value, list | tuple | set):
        if not (value and all(isinstance(item, _SCALARS) for item in value)):
            return None
        value = list(value)
    elif not (isinstance(value, pd.Series | pd.Index | np.ndarray) and value.ndim == 1 and value.dtype.kind in "mMO"):
        return None
    kind = pd.api.types.infer_dtype(value)
    if kind in ("timedelta64", "timedelta"):
        return pd.to_timedelta(pd.Series(value))
    if kind not in ("datetime64", "datetime", "date"):
        return None
    times = pd.Series(value)
    zoned = times.dtype == object and any(getattr(item, "tzinfo", None) for item in times)
    return pd.to_datetime(times, utc=zoned)


def clock_of(value: Any) -> Clock | None:
    """None unless the value holds dates or durations."""
    if (times := _as_times(value)) is None:
        return None
    as_objects = isinstance(value, pd.Series) and pd.api.types.infer_dtype(value) == "date"
    return Clock(times.dtype.kind == "M", getattr(times.dtype, "tz", None), times.dt.unit, as_objects)


def in_seconds(value: Any, beside: Clock | None = None) -> Any:
    """Times as seconds, and anything else as it is. Beside dates, ISO text is a date, and in their zone."""
    dates = beside if beside is not None and beside.is_date else None
    if dates and isinstance(value, str) and re.fullmatch(ISO_TIME, value):
        value = pd.Timestamp(value)
    if (times := _as_times(value)) is None:
        return value
    if times.dtype.kind == "M":
        if times.dt.tz is None:
            times = times.dt.tz_localize(dates.zone if dates and dates.zone is not None else "UTC")
        elif dates and dates.zone is None:
            raise TypeError("one date has a time zone and the other has none; give both one, or neither")
        times = times - pd.Timestamp(0, tz="UTC").as_unit("s")
    seconds = times.dt.total_seconds()
    if isinstance(value, pd.Series):
        return seconds
    return seconds.iloc[0] if isinstance(value, _SCALARS) else seconds.to_numpy()
