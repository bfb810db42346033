"""The sources' waveforms in each condition, over the whole epoch, as rows for `waveforms.tsv`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.warning import collect_diagnostics, silenced, warn
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.cuts import within
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.recordings.signal import plan
from quietfield.prepare.recordings.trials import screen
from quietfield.results import courses
from quietfield.results.amplitudes import Found, Rows, with_diagnostics
from quietfield.results.filters import Filters

# A condition's name, its data, the index of its run, and the options of that run.
Condition = tuple[str, Recording, int, Options]


def waveform_table(result: Found, conditions: Iterable[Condition]) -> tuple[Found, Rows]:
    """The result with the table's warnings added, and a row for each condition, source and time.

    Conditions of one name, from several runs, are averaged with weights that follow their trial
    counts.
    """
    filters = courses.source_filters(result)
    weights = [run.weight / run.nave for run in result._run.runs or ()] or [1.0]
    found: dict[str, list[tuple[Array, Array, float, float]]] = {}
    with collect_diagnostics() as diagnostics:
        for name, recording, run, options in conditions if result.sources else ():
            try:
                times, values, trials = _average(filters, recording, options)
            except InputError as error:
                warn("waveforms_left_out", condition=name, cause=str(error))
            else:
                found.setdefault(name, []).append((times, values, trials, trials * weights[run]))
    is_moment = result._filters is None or result._filters.rule.is_moment
    column, factor = ("amplitude_nAm", 1e9) if is_moment else ("amplitude_z", 1.0)
    rows: Rows = []
    for name, parts in found.items():
        times, values, trials = _pooled(parts)
        rows += [
            {"condition": name, "trials": trials, "source": number, "time_ms": 1e3 * time}
            | {column: factor * value if np.isfinite(value) else None}
            for number, course in enumerate(values.tolist(), 1)
            for time, value in zip(times.round(9).tolist(), course, strict=True)
        ]
    return with_diagnostics(result, diagnostics), rows


def _average(
    filters: Filters, recording: Recording, options: Options
) -> tuple[Array, Array, float]:
    """The times, the average waveforms less their baseline, and the number of trials."""
    noise = options.noise if is_window(options.noise) else None
    timing = plan(recording, options.window, options.baseline, noise)
    names = list(filters._suited_to(recording).ch_names)
    with silenced():  # the table says how many trials were kept
        spans = timing.window, timing.baseline
        recording = screen(recording, names, spans, options.reject, drop_channels=False).recording
    ends = [*timing.context, *(timing.baseline or ())]
    recording = replace(recording, good=within(recording.good, (min(ends), max(ends))))
    values = filters.apply(recording).reshape(-1, len(filters.weights), recording.n_times).mean(0)
    if timing.baseline is not None:
        values -= np.nanmean(values[:, slice(*timing.baseline)], axis=1, keepdims=True)
    trials = recording.n_trials * recording.nave
    return recording.times(*timing.context), values[:, slice(*timing.context)], trials


def _pooled(parts: Sequence[tuple[Array, Array, float, float]]) -> tuple[Array, Array, float]:
    """The weighted mean of several results of `_average`, at the times that they share."""
    times = parts[0][0]
    first, last = max(part[0][0] for part in parts), min(part[0][-1] for part in parts)
    times = times[(times > first - 1e-9) & (times < last + 1e-9)]
    values = [[np.interp(times, own, row) for row in rows] for own, rows, _, _ in parts]
    trials = sum(part[2] for part in parts)
    mean = np.average(values, axis=0, weights=[part[3] for part in parts])
    return times, mean, int(trials) if trials == int(trials) else trials
