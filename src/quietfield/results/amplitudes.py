"""Each trial's amplitudes, as a table for a mixed model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.doubts import warn
from quietfield.prepare.recordings.recording import Recording, Span, wrap
from quietfield.prepare.recordings.signal import plan
from quietfield.prepare.sensors.channels import rows_of
from quietfield.read.files import quiet_mne
from quietfield.read.types import Window
from quietfield.results import courses
from quietfield.results.filters import Filters
from quietfield.results.findings import Findings

Windows = Window | Sequence[Window] | Mapping[str, Window]
Areas = bool | str | Sequence[str] | None
_OURS = "trial event window from_ms to_ms source area amplitude_nAm amplitude_z".split()  # noqa: SIM905
SAME_TRIALS = 4.0  # Student's t


@dataclass(frozen=True, eq=False)
class TrialSet:
    """Epochs, and the cells that describe each: `trial`, `event` and any others."""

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
    """Metadata keep their names, but for one that a column of ours has."""
    names, metadata = {code: name for name, code in epochs.event_id.items()}, epochs.metadata
    own = [{}] * len(epochs.events) if metadata is None else metadata.to_dict("records")
    return [
        {"trial": trial, "event": names[code]}
        | {f"metadata_{key}" if key in _OURS else str(key): cell for key, cell in cells.items()}
        for trial, (code, cells) in enumerate(zip(epochs.events[:, 2], own, strict=True))
    ]


def amplitudes(
    result: Findings, trials: TrialSet, windows: Windows, areas: Areas
) -> list[dict[str, Any]]:
    recording, named = trials.recording, _named(windows)
    spans = {name: recording.span(window, "window") for name, window in named.items()}
    if areas is None or areas is False:
        filters, unit = _dipole_filters(result), "nAm"
        what = [{"source": n, "area": p.areas[0][0]} for n, p in enumerate(result._places, 1)]
    else:
        names, filters = courses.anatomical_filters(result, courses.wanted(areas))
        unit = "nAm" if courses.filter_maker(result).rule.is_moment else "z"
        what = [{"source": None, "area": name} for name in names]
    if not what:
        return []
    values = filters.apply(recording) * (1e9 if unit == "nAm" else 1)
    if (baseline := _baseline(result, recording)) is not None:
        values -= values[..., slice(*baseline)].mean(axis=2, keepdims=True)
    if what[0]["source"] is not None:
        _doubt_circle(result, trials, list(spans.values()))
    means = {name: values[..., slice(*span)].mean(axis=2) for name, span in spans.items()}
    ends = {name: 1e3 * recording.times(*span)[[0, -1]] for name, span in spans.items()}
    return [
        {"trial": cells["trial"], "window": name}
        | dict(zip(("from_ms", "to_ms"), ends[name].tolist(), strict=True))
        | {**own, f"amplitude_{unit}": amplitude, **cells}
        for trial, cells in enumerate(trials.cells)
        for name in spans
        for own, amplitude in zip(what, means[name][trial].tolist(), strict=True)
    ]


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
            "A rhythm has no mean amplitude. Take its sources' courses with "
            "filters().apply(epochs), and measure their power."
        )
    if result._dipole_filters is None:
        raise InputError(
            "This result was stored without its dipoles' fields, as single events' and earlier "
            "releases' are. Localize again."
        )
    return result._dipole_filters


def _baseline(result: Findings, recording: Recording) -> Span | None:
    """The one that the localized data had."""
    given = result._run.settings.baseline_ms
    times = [t if t is None else t / 1e3 for t in given] if isinstance(given, list) else given
    noise = result._run.noise_model.window_ms
    noise_window = None if noise is None or recording.before_zero[1] else np.divide(noise, 1e3)
    return plan(recording, (recording.first_time,) * 2, times, noise_window).baseline


def _doubt_circle(result: Findings, trials: TrialSet, spans: Sequence[Span]) -> None:
    """A dipole's place, orientation and sign lean toward the noise that it was fitted to."""
    ends = (trials.recording.times(*span)[[0, -1]] for span in spans)
    if not any(first <= result.times[-1] and last >= result.times[0] for first, last in ends):
        return
    likeness, events = _likeness(result, trials.recording), [c["event"] for c in trials.cells]
    groups = {name: likeness[np.equal(events, name)] for name in dict.fromkeys(events)}
    fitted = [name for name, own in groups.items() if _stands_out(own)]
    if fitted or _stands_out(likeness):
        warn("trials_were_fitted", events=fitted or list(groups))


def _stands_out(values: Array) -> bool:
    spread = SAME_TRIALS * values.std() / np.sqrt(max(len(values) - 1, 1))
    return len(values) > 3 and bool(abs(values.mean()) > spread)


def _likeness(result: Findings, recording: Recording) -> Array:
    """How much each trial's noise is like that of the localized average, which it may be part of.

    That is judged before time 0, where no response makes other trials alike too; else on what the
    sources leave of the window. Differences in time take the weight off slow drifts.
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
    rows, last = rows_of(recording.info, sensors.names), int(samples[kept].max()) + 1

    def changes(trial: int) -> Array:
        return np.asarray(np.diff(recording.read(rows, 0, last, trial)[0][:, samples[kept]]))

    some = np.hstack(
        [changes(t) for t in range(0, recording.n_trials, recording.n_trials // 20 + 1)]
    )
    scale = np.maximum(some.std(axis=1, keepdims=True), 1e-30)
    loaded = (some / scale) @ (some / scale).T / some.shape[1] + 0.1 * np.eye(len(rows))
    pattern = np.linalg.solve(loaded, np.diff(noise[:, kept]) / scale) / scale
    return np.array([np.vdot(pattern, changes(trial)) for trial in range(recording.n_trials)])
