"""People's waveforms and amplitudes, at a group's sources or in areas, for any windows."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, TypeAlias

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, listing
from quietfield.group.person import binning
from quietfield.group.waveforms import Readings, Waveforms, interpolation, peaks
from quietfield.prepare.recordings.recording import seconds
from quietfield.read.types import Window

Windows: TypeAlias = Window | Sequence[Window] | Mapping[str, Window]
Areas: TypeAlias = str | Sequence[str] | bool


def stored(readings: Readings) -> Waveforms:
    if readings.waveforms is None:
        raise InputError(
            "This group was stored by a release that kept no waveforms of single people. Run the "
            "analysis again."
        )
    return readings.waveforms


def area_indices(readings: Readings, areas: Areas) -> list[int]:
    """The indices of the named areas, ignoring case. `all` and True mean every area."""
    known = stored(readings).areas
    if isinstance(areas, bool) or (isinstance(areas, str) and areas == "all"):
        return list(range(len(known))) * bool(areas)
    plain = [name.casefold() for name in known]
    wanted = [areas] if isinstance(areas, str) else list(map(str, areas))
    for name in wanted:
        if name.casefold() not in plain:
            close = [each for each in known if name.casefold() in each.casefold()]
            close = close or get_close_matches(name[:100], known, 4) or known
            raise InputError(
                f"The atlas has no area {name!r}. Give areas='all', or names such as: "
                f"{listing(close, 6)}."
            )
    return [plain.index(name.casefold()) for name in wanted]


def whole_epochs(readings: Readings, areas: list[int] | None) -> Array:
    """(people, conditions, sources or areas, times), at `readings.times`."""
    own = stored(readings)
    filters = own.source_filters if areas is None else own.area_filters[:, areas]
    return np.asarray(filters[:, None] @ own.signals, float)


def at_times(readings: Readings, times: Any, areas: list[int] | None) -> Array:
    wanted = np.atleast_1d(np.asarray(times, float))
    _require_within(readings, wanted, "times")
    return np.asarray(whole_epochs(readings, areas) @ interpolation(readings.times, wanted))


def _require_within(readings: Readings, times: Array, what: str) -> None:
    first, last = readings.times[[0, -1]]
    slack = 2 * (last - first) / max(len(readings.times) - 1, 1) + 1e-9
    if times.ndim != 1 or not np.all((times >= first - slack) & (times <= last + slack)):
        raise InputError(
            f"The {what} must lie within the epochs, which run from {first:.6g} to {last:.6g} s. "
            "Give seconds."
        )


def named_windows(readings: Readings, windows: Windows) -> dict[str, tuple[float, float]]:
    """Windows by name, from one window, a list or a dict. Unnamed ones are named by their times."""
    listed: list[tuple[Any, Any]] = [(None, windows)]
    if isinstance(windows, Mapping):
        listed = list(windows.items())
    elif isinstance(windows, Sequence | np.ndarray) and all(map(np.iterable, windows)):
        listed = [(None, each) for each in windows]
    found = {}
    for name, window in listed:
        first, last = seconds(window, "window", readings.times[0], readings.times[-1])
        _require_within(readings, np.array([first, last]), f"window ({first:g} to {last:g} s)")
        if first > last:
            raise InputError(f"The window ({first:g} to {last:g} s) is reversed.")
        found[window_name(first, last) if name is None else str(name)] = float(first), float(last)
    return found


def window_name(first: float, last: float) -> str:
    return f"{1e3 * first:z.6g} to {1e3 * last:z.6g} ms"


def measured(waveforms: Array, times: Array, window: tuple[float, float]) -> list[Array]:
    """The mean, the peak's latency and value, and the root mean square: (people, conditions, n)."""
    weights = binning(times, np.linspace(*window, 17)).mean(axis=0)
    return [waveforms @ weights, *peaks(waveforms, times, window), np.sqrt(waveforms**2 @ weights)]
