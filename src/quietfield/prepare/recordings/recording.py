"""One interface to raw, epoched and averaged data, which are read and filtered in pieces."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option
from quietfield.base.limits import require_memory
from quietfield.core.warning import warn
from quietfield.noise.select import FEWEST_SAMPLES
from quietfield.prepare.recordings import vetting
from quietfield.prepare.recordings.bandpass import Band, convolve, design
from quietfield.prepare.recordings.cuts import Jumps, good_spans, no_jumps, parted, within
from quietfield.prepare.recordings.passband import passband
from quietfield.prepare.sensors.channels import compensation_grade
from quietfield.read.edf import as_opened
from quietfield.read.files import quiet_mne, reading
from quietfield.read.marks import Event, annotated
from quietfield.read.types import Data

Span = tuple[int, int]
Fetch = Callable[..., Array]


@dataclass(frozen=True, eq=False)
class Recording:
    """A recording of any kind. `fetch(rows, start, stop, trial=None)` reads its samples.

    `fetch` returns a new array (trials, rows, samples). `good` lists the spans that are not marked
    bad; two spans that touch have a marked cut (a discontinuity) between them. `jumps(span)` finds
    unmarked cuts. `nave` is the number of trials that were averaged into each trial here.
    `baseline` has the times of an earlier baseline correction. Only every `step`-th of the samples
    that `info` describes is used.
    """

    info: mne.Info
    kind: str  # raw, epochs or evoked
    first_time: float
    n_times: int
    n_trials: int
    nave: float
    highpass: float
    lowpass: float
    compensation: int | None
    good: Sequence[Span]
    fetch: Fetch
    jumps: Callable[[Span], list[int]] = no_jumps
    baseline: tuple[float, float] | None = None
    is_grand: bool = False  # an average over people
    step: int = 1

    @property
    def sfreq(self) -> float:
        return float(self.info["sfreq"]) / self.step

    def has_rate_of(self, other: "Recording") -> bool:
        return abs(other.sfreq / self.sfreq - 1) <= 1e-4

    def has_band_of(self, other: "Recording") -> bool:
        """Whether both edges of the two passbands agree to about 10 %."""
        own, theirs = (self.highpass, self.lowpass), (other.highpass, other.lowpass)
        return np.allclose(own, theirs, rtol=0.1, atol=0.05)

    def times(self, start: int, stop: int) -> Array:
        return self.first_time + np.arange(start, stop) / self.sfreq

    @property
    def before_zero(self) -> Span:
        """The samples before time 0, up to the end of the recording's own baseline if it has one.

        A cue or an artefact may follow that baseline.
        """
        stop = int(np.clip(np.ceil(-self.first_time * self.sfreq - 1e-3), 0, self.n_times))
        own = self.own_baseline
        return 0, own[1] if own and FEWEST_SAMPLES <= own[1] < stop - 1 else stop

    @property
    def own_baseline(self) -> Span | None:
        """The samples of the recording's own baseline, which are none if it was cropped away."""
        if self.baseline is None:
            return None
        start, end = (round((time - self.first_time) * self.sfreq) for time in self.baseline)
        return min(max(start, 0), self.n_times), min(max(end + 1, 0), self.n_times)

    def span(self, window: Any, what: str) -> Span:
        """The samples from one time to another, both included. None is that end of the data."""
        first, last = self.first_time, self.first_time + (self.n_times - 1) / self.sfreq
        has = f"The data run from {first:.6g} to {last:.6g} s"
        low, high = seconds(window, what, first, last)
        if low > high:
            raise InputError(f"The {what} ({low:g} to {high:g} s) is reversed. {has}.")
        slack = 1.001 / self.sfreq
        if low < first - slack or high > last + slack:
            in_ms = first - slack <= low / 1e3 and high / 1e3 <= last + slack
            in_ms &= max(-low, high) > max(-2 * first, 2 * last, 1)
            hint = "It looks like ms: give seconds." if in_ms else "Choose times within that."
            raise InputError(
                f"The {what} ({low:g} to {high:g} s) is outside the data. {has}. {hint}"
            )
        start, end = (
            int(np.clip(round((t - first) * self.sfreq), 0, self.n_times - 1)) for t in (low, high)
        )
        return start, end + 1

    def good_within(self, span: Span) -> list[Span]:
        """The unbroken stretches of good data."""
        return [part for each in within(self.good, span) for part in parted(each, self.jumps(each))]

    def cuts_within(self, span: Span) -> list[int]:
        """The first sample after each cut."""
        return [b for (_, a), (b, _) in pairwise(self.good_within(span)) if a == b]

    def read(self, rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        """Like `fetch`, for all trials or one, but NaN raises an InputError."""
        count = self.n_trials if trial is None else 1
        require_memory(count * len(rows) * (stop - start), "The data", "Take less of them.")
        values = self.fetch(rows, start, stop, trial)
        if not np.isfinite(values).all():
            broken = np.flatnonzero(~np.isfinite(values).all(axis=(0, 2)))
            names = ", ".join(self.info["ch_names"][rows[i]] for i in broken[:8])
            raise InputError(
                f"NaN or infinity in channel {names}. Mark the channel bad "
                f"({option('bad', python='in the info')}), or annotate that stretch as bad."
            )
        return values

    def around(self, onsets: Array, tmin: float, tmax: float) -> "Recording":
        """Epochs around the samples `onsets` of a continuous recording, read on demand."""
        first, last = round(tmin * self.sfreq), round(tmax * self.sfreq)

        def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
            chosen = onsets if trial is None else onsets[trial : trial + 1]
            epochs = np.zeros((len(chosen), len(rows), stop - start))
            # Events that lie close together are read and filtered in one piece.
            piece = (chosen - chosen[0]) // round(8 * self.sfreq)
            for group in np.split(np.arange(len(chosen)), np.flatnonzero(np.diff(piece)) + 1):
                low, high = chosen[group].min(), chosen[group].max()
                end = min(high + first + stop, self.n_times)
                values = self.fetch(rows, low + first + start, end)[0]
                for index, at in zip(group, chosen[group] - low, strict=True):
                    own = values[:, at : at + stop - start]
                    epochs[index, :, : own.shape[1]] = own
            return epochs

        length = last - first + 1
        return replace(
            self, kind="epochs", first_time=first / self.sfreq, n_times=length,
            n_trials=len(onsets), good=[(0, length)], fetch=fetch, jumps=no_jumps,
        )  # fmt: skip

    def thinned(self, step: int, start: int = 0) -> "Recording":
        """The recording decimated to every `step`-th sample, including the sample `start`."""
        start %= step

        def at(sample: int) -> int:
            return -((start - sample) // step)

        def fetch(rows: Array, low: int, high: int, trial: int | None = None) -> Array:
            first = start + low * step
            values = self.fetch(rows, first, max(start + (high - 1) * step + 1, first), trial)
            return np.ascontiguousarray(values[..., ::step])

        def jumps(span: Span) -> list[int]:
            found = map(at, self.jumps((start + span[0] * step, start + (span[1] - 1) * step + 1)))
            return sorted(set(found))

        return self if step == 1 else replace(
            self, first_time=self.first_time + start / self.sfreq, n_times=at(self.n_times),
            good=[(at(low), at(high)) for low, high in self.good if at(low) < at(high)],
            fetch=fetch, jumps=jumps, step=self.step * step,
        )  # fmt: skip

    def take(self, indices: Sequence[int] | Array) -> "Recording":
        """Those trials, with no copy."""

        def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
            if trial is not None:
                return self.fetch(rows, start, stop, int(indices[trial]))
            values = np.empty((len(indices), len(rows), stop - start))
            for place, index in enumerate(indices):
                values[place] = self.fetch(rows, start, stop, int(index))[0]
            return values

        return replace(self, n_trials=len(indices), fetch=fetch)

    def trial(self, index: int) -> "Recording":
        return self.take([index])


def seconds(window: Any, what: str, first: float, last: float) -> tuple[float, float]:
    try:
        low, high = window
        times = (first if low is None else float(low), last if high is None else float(high))
    except (TypeError, ValueError):
        times = (np.nan, np.nan)
    if not np.isfinite(times).all():
        raise InputError(
            f"The {what} must be two times in seconds, such as (0.07, 0.11), not {window!r}."
        )
    return times


def wrap(
    data: Data | Recording, band: Band | None = None, marks: Sequence[Event] = (), own: bool = False
) -> Recording:
    """A `Recording` of an MNE object, filtered to `band` and with the additional `marks`.

    The object is never changed, unless `own` says that we made it: epochs are then filtered in
    place.
    """
    if isinstance(data, Recording):
        return data
    vetting.require_field(data)
    info = data.info
    taps = design(band, info["sfreq"]) if band is not None and any(band) else None

    def described(fetch: Fetch, n_times: int) -> dict[str, Any]:
        """What the header says, checked against the samples before `band` is applied."""
        vetting.check_recording(data, fetch, n_times)
        highpass, lowpass = passband(info, fetch, n_times)
        if band is not None:
            highpass, lowpass = max(highpass, band[0] or 0), min(lowpass, band[1] or lowpass)
        grade = compensation_grade(info)
        return {"info": info, "compensation": grade, "highpass": highpass, "lowpass": lowpass}

    if isinstance(data, mne.io.BaseRaw):
        n_times, plain = int(data.n_times), _from_raw(as_opened(data))
        whole = Recording(
            kind="raw", first_time=0.0, n_times=n_times, n_trials=1, nave=1.0, fetch=plain,
            good=good_spans([*annotated(data), *marks], n_times),
            jumps=Jumps(info, plain, n_times), **described(plain, n_times),
        )  # fmt: skip
        return whole if taps is None else replace(whole, fetch=_filtered(whole, taps))

    values, is_average = _values(data), isinstance(data, mne.Evoked)
    n_trials, _, n_times = values.shape
    header = described(from_array(values), n_times)
    if taps is not None:
        values = _filter_trials(values if own or not data.preload else values.copy(), taps)
    return Recording(
        kind="evoked" if is_average else "epochs", first_time=float(data.times[0]),
        n_times=n_times, n_trials=n_trials, nave=float(data.nave) if is_average else 1.0,
        fetch=from_array(values), good=[(0, n_times)], baseline=_baseline(data),
        is_grand=vetting.is_grand(data), **header,
    )  # fmt: skip


def _baseline(data: mne.Evoked | mne.BaseEpochs) -> tuple[float, float] | None:
    """The object's own baseline, if it ends by time 0. A later one contains the response."""
    if data.baseline is None:
        return None
    first, last = seconds(data.baseline, "baseline", data.times[0], data.times[-1])
    return (first, last) if last < 0.5 / data.info["sfreq"] else None


def _values(data: mne.Evoked | mne.BaseEpochs) -> Array:
    """(trials, channels, times). Data that are in memory are not copied."""
    if isinstance(data, mne.Evoked):
        values = data.data[None][: int(data.nave > 0)]
    else:
        if not data.preload:
            size = len(data.events) * len(data.ch_names) * len(data.times)
            require_memory(size, "The epochs", "Take fewer of them.")
        with quiet_mne():
            loaded = data if data.preload else data.copy().load_data()
            values = loaded.get_data(copy=False) if len(loaded.events) else np.zeros((0, 0, 0))
    if not len(values):
        raise InputError("The data hold no trials. Check the events and the rejection limits.")
    return vetting.real(values)


def _filter_trials(values: Array, taps: Array) -> Array:
    if len(taps) > values.shape[2]:
        warn("filter_longer_than_epochs")
    pad = [(0, 0), (len(taps) // 2, len(taps) // 2)]
    for trial in values:
        trial[:] = convolve(np.pad(trial, pad, "edge"), taps)
    return values


def from_array(values: Array) -> Fetch:
    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        trials = values[slice(None) if trial is None else slice(trial, trial + 1), :, start:stop]
        chosen = np.empty((len(trials), len(rows), trials.shape[2]))
        for place, each in enumerate(trials):
            chosen[place] = each[rows]
        return chosen

    return fetch


def _from_raw(raw: mne.io.BaseRaw) -> Fetch:
    lock = threading.Lock()

    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        if raw.preload:
            return vetting.real(raw.get_data(rows, int(start), int(stop)))[None]
        with lock, reading(raw.filenames[0], "a recording"):
            return vetting.real(raw.get_data(rows, int(start), int(stop)))[None]

    return fetch


def _filtered(whole: Recording, taps: Array) -> Fetch:
    """Filter each good stretch separately, so that cuts and bad spans cannot ring into it."""
    half = len(taps) // 2

    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        reach = max(0, start - half), min(whole.n_times, stop + half)
        edges = sorted({edge for span in whole.good_within(reach) for edge in span} - set(reach))
        parts = []
        for low, high in parted(reach, edges):
            first, last = max(low, start), min(high, stop)
            if first < last:
                low, high = max(low, first - half), min(high, last + half)
                pad = [(0, 0), (low - first + half, last + half - high)]
                padded = whole.fetch(rows, low, high)[0]
                if any(pad[1]):
                    padded = np.pad(padded, pad, "reflect", reflect_type="odd")
                parts.append(convolve(padded, taps))
        return (parts[0] if len(parts) == 1 else np.hstack(parts))[None]

    return fetch
