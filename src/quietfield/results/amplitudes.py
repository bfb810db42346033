"""Each trial's amplitudes, as a table for a mixed model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import mne
import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.base.errors import InputError
from quietfield.core.warning import Diagnostics, collect_diagnostics, warn
from quietfield.prepare.recordings.recording import Recording, Span, wrap
from quietfield.prepare.recordings.signal import plan
from quietfield.prepare.recordings.trials import screen
from quietfield.prepare.sensors.channels import rows_of
from quietfield.read.files import quiet_mne
from quietfield.read.labels import match
from quietfield.read.types import Window
from quietfield.results import courses
from quietfield.results.crossfit import Fitted, cross_fitted
from quietfield.results.filters import Filters
from quietfield.results.findings import Findings

Windows = Window | Sequence[Window] | Mapping[str, Window]
Areas = bool | str | Sequence[str] | None
Found = TypeVar("Found", bound=Findings)
Rows = list[dict[str, Any]]
_OURS = (
    "trial", "event", "window", "from_ms", "to_ms", "source", "area", "amplitude_nAm",
    "amplitude_z", "left_out",
)  # fmt: skip
RUN = "run_number"  # the column that says which of several runs a trial is from
SAME_TRIALS = 4.0  # the t value above which trials count as having been in the localized average
MOST_BINS = 64  # time bins of the localized window, when the sources are fitted again


@dataclass(frozen=True, eq=False)
class TrialSet:
    """Epochs, with the table cells that describe each trial: `trial`, `event` and any metadata."""

    recording: Recording
    cells: list[dict[str, Any]]

    @classmethod
    def of(cls, epochs: mne.BaseEpochs) -> "TrialSet":
        if not isinstance(epochs, mne.BaseEpochs):
            raise InputError(f"A table of trials needs Epochs, not {type(epochs).__name__}.")
        with quiet_mne():  # loading may reject trials
            epochs = epochs if epochs.preload else epochs.copy().load_data()
        return cls(wrap(epochs), described(epochs))


def described(epochs: mne.BaseEpochs) -> list[dict[str, Any]]:
    """Each trial's cells. A metadata column whose name is taken gets the prefix `metadata_`."""
    names, metadata = {code: name for name, code in epochs.event_id.items()}, epochs.metadata
    own = [{}] * len(epochs.events) if metadata is None else metadata.to_dict("records")
    return [
        {"trial": trial, "event": names[code]}
        | {f"metadata_{key}" if key in _OURS else str(key): cell for key, cell in cells.items()}
        for trial, (code, cells) in enumerate(zip(epochs.events[:, 2], own, strict=True))
    ]


def amplitudes(result: Findings, trials: TrialSet, windows: Windows, areas: Areas) -> Rows:
    """The table's rows. The result's own rejection rule is applied in the measured windows."""
    recording = trials.recording
    spans = [recording.span(window, "window") for window in _named(windows).values()]
    reach = min(start for start, _ in spans), max(stop for _, stop in spans)
    names = list(match(_channels(result, recording), recording.info["ch_names"]))
    reject = result._run.options.get("reject", "auto")
    judged = screen(
        recording, names, (reach, _baseline(result, recording)), reject, drop_channels=False
    )
    return _rows(result, [trials], [judged.selection.left_out], windows, areas)


def _channels(result: Findings, recording: Recording) -> Sequence[str]:
    """The result's channels, or with several runs those of the run that the recording matches."""
    runs = result._filters and result._filters.runs
    return runs.like(recording).ch_names if runs else result.sensors.names


def trial_table(result: Found, sets: Sequence[TrialSet], window: Window) -> tuple[Found, Rows]:
    """The result with the table's warnings added, and the rows of the trials that were localized.

    There are rows for the sources, and also for the areas if the method has filters for areas.
    """
    settings, runs = result._run.settings, result._run.runs or ()
    counts = [(run.trials, run.minus) for run in runs] or [(settings.trials, settings.minus)]
    left_out = [count.left_out for pair in counts for count in pair if count]
    with collect_diagnostics() as diagnostics:
        rows = _rows(result, sets, left_out, window, None)
        if courses.has_area_filters(result):
            rows += _rows(result, sets, left_out, window, "all")
    rows.sort(key=lambda row: (row[RUN] if runs else 0, row["trial"]))
    return with_diagnostics(result, diagnostics), rows


def with_diagnostics(result: Found, diagnostics: Diagnostics) -> Found:
    every = dict(zip(result.warnings, result.diagnostics, strict=True)) | diagnostics
    return replace(result, warnings=list(every), diagnostics=list(every.values()))


def _rows(
    result: Findings,
    sets: Sequence[TrialSet],
    left_out: Sequence[Sequence[int]],
    windows: Windows,
    areas: Areas,
) -> Rows:
    named = _named(windows)
    kept = [
        np.setdiff1d(np.arange(len(each.cells)), lost)
        for each, lost in zip(sets, left_out, strict=True)
    ]
    used = [
        TrialSet(each.recording.take(own), [each.cells[index] for index in own])
        for each, own in zip(sets, kept, strict=True)
    ]
    if areas is None or areas is False:
        filters, unit = _dipole_filters(result), "nAm"
        what = [{"source": n, "area": p.areas[0][0]} for n, p in enumerate(result._places, 1)]
        if not what:
            return []
        values = _of_sources(result, filters, used, list(named.values()))
    else:
        names, filters = courses.anatomical_filters(result, courses.wanted(areas))
        unit = "nAm" if courses.filter_maker(result).rule.is_moment else "z"
        what = [{"source": None, "area": name} for name in names]
        values = _means(result, filters, used, list(named.values()))
    measured = iter(values.mT * (1e9 if unit == "nAm" else 1))
    rows = []
    for each, lost in zip(sets, left_out, strict=True):
        spans = [each.recording.span(window, "window") for window in named.values()]
        ends = [(1e3 * each.recording.times(*span)[[0, -1]]).tolist() for span in spans]
        for index, cells in enumerate(each.cells):
            is_lost = index in lost
            found = [[None] * len(what)] * len(named) if is_lost else next(measured).tolist()
            rows += [
                {"trial": cells["trial"], "window": name, "from_ms": first, "to_ms": last}
                | {**own, f"amplitude_{unit}": amplitude, **cells, "left_out": is_lost}
                for name, (first, last), in_window in zip(named, ends, found, strict=True)
                for own, amplitude in zip(what, in_window, strict=True)
            ]
    return rows


def _means(
    result: Findings, filters: Filters, sets: Sequence[TrialSet], windows: Sequence[Window]
) -> Array:
    """Baseline-corrected mean amplitudes, as (trials of all sets, filters, windows)."""
    return np.concatenate(
        [filters.apply(_window_means(result, each.recording, windows)) for each in sets]
    )


def _window_means(result: Findings, recording: Recording, windows: Sequence[Window]) -> Recording:
    """The trials reduced to one mean for each window, so that no time course is held in memory."""
    spans = [recording.span(window, "window") for window in windows]
    baseline = _baseline(result, recording)

    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        values = recording.fetch(rows, 0, recording.n_times, trial)
        means = np.stack([values[..., slice(*span)].mean(axis=2) for span in spans[start:stop]], 2)
        if baseline is not None:
            means -= values[..., slice(*baseline)].mean(axis=2, keepdims=True)
        return means

    return replace(recording, n_times=len(spans), good=[(0, len(spans))], fetch=fetch)


def _of_sources(
    result: Findings, filters: Filters, sets: Sequence[TrialSet], windows: Sequence[Window]
) -> Array:
    """Like `_means`, but no trial is measured with dipoles that were fitted to it."""
    values = _means(result, filters, sets, windows)  # which checks the channels, too
    if not (bins := _fitted_bins(result, sets)) or not (groups := _fitted_trials(result, sets)):
        return values
    if (fields := result._dipole_fields) is None:
        events = np.array([cells["event"] for each in sets for cells in each.cells])
        fitted = np.concatenate([events[group.trials] for group in groups])
        warn("trials_were_fitted", events=np.unique(fitted))
        return values
    whitened = _means(result, replace(filters, weights=fields.whitener), sets, [*windows, *bins])
    weights, weak = cross_fitted(fields, whitened[..., len(windows) :], groups)
    if weak:
        warn("trials_source_weak", sources=[index + 1 for index in weak])
    return np.asarray(weights @ whitened[..., : len(windows)])


def _fitted_bins(result: Findings, sets: Sequence[TrialSet]) -> list[Window]:
    """Short windows that cover the part of the localized window that the trials contain."""
    times = result.times
    for each in sets:
        own = each.recording.times(-1, each.recording.n_times + 1)
        times = times[(times > own[:2].mean()) & (times < own[-2:].mean())]
    edges = np.linspace(0, len(times), min(len(times), MOST_BINS) + 1).astype(int)
    return [(times[start], times[stop - 1]) for start, stop in pairwise(edges)]


def _named(windows: Any) -> dict[Any, Any]:
    if isinstance(windows, Mapping):
        named = dict(windows)
    elif isinstance(windows, str) or not np.iterable(windows) or not any(map(np.iterable, windows)):
        named = {1: windows}
    else:
        named = dict(enumerate(windows, 1))
    if not named:
        raise InputError("There is no window. Give one or more, such as [(0.08, 0.12)].")
    return named


def _dipole_filters(result: Findings) -> Filters:
    if result._rhythm:
        raise InputError(
            "A rhythm has no mean amplitude. Take its sources' time courses with "
            "filters().apply(epochs), and measure their power."
        )
    if result._dipole_filters is None:
        raise InputError(
            "This result was stored without its dipoles' fields, like the results of single events "
            "and of earlier releases. Localize again."
        )
    return result._dipole_filters


def _baseline(result: Findings, recording: Recording) -> Span | None:
    """The samples of this recording that match the baseline of the localized data."""
    given = result._run.settings.baseline_ms
    times = [t if t is None else t / 1e3 for t in given] if isinstance(given, list) else given
    noise = result._run.noise_model.window_ms
    noise_window = None if noise is None or recording.before_zero[1] else np.divide(noise, 1e3)
    return plan(recording, (recording.first_time,) * 2, times, noise_window).baseline


def _fitted_trials(result: Findings, sets: Sequence[TrialSet]) -> list[Fitted]:
    """The conditions whose trials were part of the localized average, judging by their noise.

    Events with too few trials to be judged separately are judged together.
    """
    groups, start = [], 0
    for each in sets:
        likeness = _likeness(result, each.recording)
        events = np.array([cells["event"] for cells in each.cells])
        found = [np.flatnonzero(events == name) for name in np.unique(events)]
        found = [own for own in found if _stands_out(likeness[own])]
        rest = np.flatnonzero(~np.isin(events, [events[own[0]] for own in found]))
        if _stands_out(likeness[rest]):
            found.append(rest)
        groups += [Fitted(start + own, float(likeness[own].sum())) for own in found]
        start += len(events)
    return groups


def _stands_out(values: Array) -> bool:
    if len(values) <= 3:
        return False
    return bool(abs(values.mean()) > SAME_TRIALS * values.std() / np.sqrt(len(values) - 1))


def _likeness(result: Findings, recording: Recording) -> Array:
    """Estimate each trial's weight in the localized average, by regressing their noise.

    The samples before time 0 are used, because a shared response would make other trials look
    similar too. If there are too few, the residual of the window is used. Differences between
    successive samples keep slow drifts from dominating.
    """
    sensors = result.sensors
    before = sensors.context_times < min(0, result.times[0])
    times, noise = sensors.context_times[before], sensors.context[:, before]
    if np.sum(times >= recording.first_time) < 8:
        times, noise = result.times, sensors.measured - sensors.modelled
    samples = np.rint((times - recording.first_time) * recording.sfreq).astype(int)
    kept = (samples >= 0) & (samples < recording.n_times)
    if kept.sum() < 2:
        return np.zeros(recording.n_trials)
    names = _channels(result, recording)
    noise = noise[list(map(match(names, sensors.names).__getitem__, names))]
    rows, last = rows_of(recording.info, names), int(samples[kept].max()) + 1

    def changes(trial: int) -> Array:
        return np.asarray(np.diff(recording.read(rows, 0, last, trial)[0][:, samples[kept]]))

    some = np.hstack(
        [changes(t) for t in range(0, recording.n_trials, recording.n_trials // 20 + 1)]
    )
    scale = np.maximum(some.std(axis=1, keepdims=True), 1e-30)
    loaded = (some / scale) @ (some / scale).T / some.shape[1] + 0.1 * np.eye(len(rows))
    weights = matrix_power(loaded, -0.5) / scale.T
    pattern = weights @ np.diff(noise[:, kept])
    products = np.zeros((recording.n_trials, 2))
    for trial in range(recording.n_trials):
        own = weights @ changes(trial)
        products[trial] = np.vdot(pattern, own), np.vdot(own, own)
    return np.asarray(products[:, 0] / max(products[:, 1].mean(), 1e-300))
