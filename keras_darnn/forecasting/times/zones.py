"""Time zones: naming them, inferring them from UTC offsets, and localizing naive times."""

import datetime
import itertools
import zoneinfo
from collections.abc import Sequence

import numpy as np
import pandas as pd

# One for each common pair of an offset and a rule for summer time.
COMMON_ZONES = [
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax")),
    *(f"Europe/{city}" for city in ("Berlin", "London", "Helsinki")),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "America/Santiago"),
    *("America/Sao_Paulo", "America/Mexico_City", "Asia/Jerusalem", "Africa/Cairo"),
]
_CHANGES_TO_JUDGE_BY = 200


def has_fixed_offset(zone: datetime.tzinfo | None) -> bool:
    return zone is not None and zone.utcoffset(None) is not None


def zone_name(zone: datetime.tzinfo | None) -> str | None:
    """Return a name that pandas reads as the same zone, or `None` if there is none."""
    if zone is None:
        return None
    if has_fixed_offset(zone):
        return str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta()))
    return str(zone) if is_zone(str(zone)) else None


def at_offsets(utc: pd.Series, minutes: pd.Series) -> pd.Series:
    """Convert UTC times to a zone that has their offsets, or keep UTC if none has."""
    if minutes.nunique() == 1:
        return utc.dt.tz_convert(
            datetime.timezone(datetime.timedelta(minutes=int(minutes.iloc[0])))
        )
    rows = pd.DataFrame({"time": utc, "minutes": minutes}).sort_values("time")
    is_at_a_change = (rows["minutes"].diff() != 0) | (rows["minutes"].diff(-1) != 0)
    changes = rows[is_at_a_change].tail(_CHANGES_TO_JUDGE_BY)
    offsets = pd.to_timedelta(changes["minutes"], unit="min")
    for name in itertools.chain(COMMON_ZONES, sorted(zoneinfo.available_timezones())):
        zone = zoneinfo.ZoneInfo(name)
        pairs = zip(changes["time"], offsets, strict=True)
        if all(time.to_pydatetime(False).astimezone(zone).utcoffset() == at for time, at in pairs):
            return utc.dt.tz_convert(name)
    return utc


def localize(
    naive: pd.Series, zone: str | datetime.tzinfo, labels: Sequence[pd.Series]
) -> pd.Series:
    """Give naive times a zone, resolving summer time by the order of the rows.

    A time that the clocks skipped moves forward, or is NaT if that time has a row already. `labels`
    are the columns that identify the series.
    """
    summer, winter = (
        naive.dt.tz_localize(zone, np.full(len(naive), is_summer), nonexistent="shift_forward")
        for is_summer in (True, False)
    )
    is_repeated = summer != winter
    times = summer
    if is_repeated.any():
        is_newest_first = np.sign(naive.diff().dt.total_seconds()).sum() < 0
        repeated = naive[is_repeated].iloc[:: -1 if is_newest_first else 1]
        names = [column[repeated.index] for column in labels]
        is_second = _is_second_pass(repeated, names)
        times = summer.mask(is_second.reindex(naive.index, fill_value=False), winter)
    is_skipped = times.dt.tz_localize(None) != naive
    if is_skipped.any():
        # Several may have moved to one time, and that may have rows of its own.
        n_local_times = naive.groupby(times).transform("nunique")
        times = times.mask(is_skipped & (n_local_times > 1))
    return times


def _is_second_pass(naive: pd.Series, names: list[pd.Series]) -> pd.Series:
    """Return which rows of autumn's repeated hour come after the clocks went back."""

    def within_a_night(times: pd.Series) -> pd.Series:
        if times.duplicated().any():
            return times.duplicated()
        return (times.diff() < pd.Timedelta(0)).cummax()  # With jitter, no time repeats exactly.

    nights = naive.groupby([naive.dt.normalize(), *names], dropna=False, observed=True)
    return pd.concat([within_a_night(times) for _, times in nights])


def is_zone(name: str) -> bool:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        return False
    return True
