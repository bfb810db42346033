"""Localizes each marked event of a continuous recording, with one head model and noise model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from quietfield.api.kinds import Kinds, Marked, average_kinds
from quietfield.api.localize import solve
from quietfield.api.result import Result
from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, log, option, require_range
from quietfield.core.site import Site
from quietfield.core.warning import collect_diagnostics, silenced, warn
from quietfield.methods.problem import Method
from quietfield.methods.registry import DEFAULT, resolve
from quietfield.noise.model import NoiseModel
from quietfield.prepare import epoching
from quietfield.prepare.heads.choice import HeadLike
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import Options, among
from quietfield.prepare.pipeline import Prepared
from quietfield.prepare.recordings import between
from quietfield.prepare.recordings.loading import loaded_around
from quietfield.prepare.recordings.recording import Recording, seconds, wrap
from quietfield.read.events import find_events, select
from quietfield.read.marks import Event, from_array
from quietfield.read.tables import write_table
from quietfield.read.types import Data, MontageLike, Reject, Trans, Window
from quietfield.results.events import EVENT_COLUMNS, EventFindings
from quietfield.results.folder import PAGE, TABLE, replacing, write_inside
from quietfield.results.privacy import redacted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_EPOCH = (-0.2, 0.5)  # seconds
FOR_CHANNELS = 12  # the number of events used to find bad channels and the rank
FEWEST_QUIET = 3  # the fewest events with clean baselines that can provide the noise for all


@dataclass(frozen=True, eq=False, repr=False)
class EventResults(EventFindings):
    __doc__ = EventFindings.__doc__

    results: list[Result]
    _marked: Marked | None = None
    _kinds: list[Kinds] = field(default_factory=list, init=False)

    def averages(self, method: str | Method = DEFAULT) -> Kinds:
        """Align the accepted events, sort them into similar kinds, and localize each average.

        The number of sources is estimated again, because an average shows more than a single event.
        The recording is read again. Afterwards, `table` and the saved page also show the kinds.
        """
        if self._marked is None:
            raise InputError("These events have no recording. Get them from localize_events.")
        with collect_diagnostics(), computing():
            self._kinds[:] = [average_kinds(self._marked, self._counted, resolve(method))]
        return self._kinds[0]

    def table(self) -> list[dict[str, Any]]:
        rows = super().table()
        for kinds in self._kinds:
            for row in rows:
                index = row["event"] - 1
                row |= {"kind": kinds.kinds[index] or None, "shift_ms": 1e3 * kinds.shifts[index]}
        return rows

    def plot_summary(self, columns: int = 2) -> Figure:
        """Plot a figure for a paper: all sources by cluster, and each kind after `averages`.

        It is 180 mm wide for two of a journal's `columns`, or 85 mm for one.
        """
        from quietfield.report import summary

        return summary.figure(
            summary.of_events(self, [each for own in self._kinds for each in own], None), columns
        )

    def plot(self, mri: PathLike | None = None) -> Figure:
        """Plot all events' sources in three views, coloured by cluster."""
        from quietfield.report.brain import plot_clusters

        return plot_clusters(self, mri)

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        figure: bool = False,
        mri: PathLike | None = None,
    ) -> None:
        """Write the table, the picture, the page, and a result folder for each event.

        `figure` also writes the summary figure, in both widths, as PDF and PNG.
        """
        with replacing(folder, overwrite) as draft:
            self.write(draft, report, figure, mri)

    def write(self, place: Path, report: bool, figure: bool, mri: PathLike | None) -> None:
        events = redacted(self, place)
        events._kinds[:] = self._kinds
        inside = {
            f"event-{number:04}": replace(result, run=result.run | self.run)
            for number, result in enumerate(self.results, 1)
        }
        averages = [replace(each, run=each.run | self.run) for own in self._kinds for each in own]
        averages = [redacted(each, place) for each in averages]
        write_inside(inside | {f"kind-{n}": each for n, each in enumerate(averages, 1)}, place)
        rows = events.table()
        write_table(place / TABLE, EVENT_COLUMNS + ("kind", "shift_ms") * bool(averages), rows)
        if report:
            from quietfield.report.events_page import render

            self.plot(mri).savefig(place / "events.png", dpi=300)
            page = render(events, mri, averages, rows)
            (place / PAGE).write_text(page, encoding="utf-8")
        if figure:
            from quietfield.report import summary

            summary.write(summary.of_events(events, averages, mri), place)


def localize_events(
    raw: mne.io.BaseRaw,
    events: Array | Sequence[str | int] | str | int,
    window: Window,
    method: str | Method = DEFAULT,
    *,
    min_gof: float | None = None,
    max_radius: float | None = None,
    noise: Window | Data | Sequence[mne.Evoked] | mne.Covariance | NoiseModel | None = None,
    noise_model: str = "auto",
    head: HeadLike = None,
    n_sources: int | None = None,
    sites: Site | Sequence[Site] | None = None,
    seed: int = 0,
    channels: str | Sequence[str] | None = None,
    spacing: float = 0.005,
    trans: Trans = None,
    baseline: Window | str | None = "auto",
    montage: MontageLike = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    exact_head: bool = False,
    reject: Reject = "auto",
    source_space: str = "volume",
    atlas: PathLike | None = None,
    artifacts: str | None = "auto",
) -> EventResults:
    """Localize each event of a continuous recording separately, such as marked spikes.

    The recording is read in pieces, and need not be loaded. The keywords that are not listed here
    mean what they do in `localize`.

    Args:
        raw: An MNE Raw.
        events: MNE's array of events (n, 3), or the names or codes of events in the recording.
        window: The times to explain, in seconds from each event. None means that end of MNE's
            default epoch, which runs from −0.2 to 0.5 s.
        method: As in `localize`.
        min_gof: An event is accepted only if its goodness of fit, from 0 to 1, is at least this.
        max_radius: An event is accepted only if the 95 % region of its first source has at most
            this radius, in metres.
        noise: Times are counted from each event, except that a window which starts at 0 or later
            and lasts 2 s or more is in the recording's own time. By default the noise is taken from
            between the events, or else from the 200 ms before each.
        reject: No event is left out, so limits have no effect here. Use `min_gof`.

    Returns:
        One result for each event, and their clusters.
    """
    window = seconds(window, "window", *DEFAULT_EPOCH)
    options = Options(**among(locals()))
    if not isinstance(raw, mne.io.BaseRaw):
        raise InputError(f"Events need a continuous recording (Raw), not {type(raw).__name__}.")
    with collect_diagnostics():
        if np.ndim(events) == 2 and np.shape(events)[1] == 3:
            chosen = known = from_array(np.asarray(events), raw)
        else:
            known = find_events(raw)
            chosen = select(known, [str(label) for label in np.ravel(events)])
        return each_event(wrap(raw), chosen, known, resolve(method), options, min_gof, max_radius)


def each_event(
    recording: Recording,
    events: Sequence[Event],
    known: Sequence[Event],
    method: Method,
    options: Options,
    min_gof: float | None = None,
    max_radius: float | None = None,
) -> EventResults:
    """Localize each of `events`. `known` lists all events, which the noise estimate must avoid."""
    if not events:
        raise InputError("There are no events. Mark some, or localize a window of the recording.")
    if options.minus is not None:
        raise InputError(f"Single events have no contrast. Leave out {option('minus')}.")
    with collect_diagnostics() as diagnostics, computing():
        require_range("The least goodness of fit", min_gof or 0, 0.0, 1.0)
        require_range("The largest radius of a region, in metres,", max_radius or 0, 0.0, 0.5)
        onsets, options = epoching.onsets_of(events), _with_noise(recording, known, options)
        length = epoching.baseline_length(recording, onsets, known, options, spare=0)
        crowded = epoching.crowding(onsets, known, options, length, recording.sfreq)
        options, limits = epoching.with_baseline(options, length)
        kept = np.flatnonzero(epoching.with_room(recording, onsets, *limits)).tolist()
        epochs = recording.around(onsets[kept], *limits)
        own = options.noise is None or is_window(options.noise)
        quiet = _quiet([crowded[index] for index in kept]) if own else list(range(len(kept)))
        most = max(FOR_CHANNELS, round(between.ENOUGH / np.ptp(limits)) * own)
        some = onsets[kept][quiet[:: (len(quiet) - 1) // most + 1]]
        if not isinstance(options.reject, str | None):
            warn("option_unused", name="reject")
        sample = loaded_around(recording, some, *limits)
        prepared = Prepared.of(sample, replace(options, reject=None), [method])
        results = []
        for index in range(len(kept)):
            log.info("Event %d of %d", index + 1, len(kept))
            with silenced(), collect_diagnostics() as own_diagnostics:
                own_diagnostics.update(diagnostics)
                (result,) = solve(prepared.with_data(epochs.trial(index)))
            results.append(replace(result, map=None, other_maps={}, _filters=None, _cortex=None))
        if warned := [each for each in results if len(each.warnings) > len(diagnostics)]:
            warn("events_doubted", count=len(warned), total=len(results))
    labels = [events[index].name for index in kept]
    times = (onsets[kept] / recording.sfreq).tolist()
    noise = prepared.setup.noise
    # A noise model of decimated data does not fit the recording's rate.
    if prepared.all_times is None:
        options = replace(options, noise=noise, noise_model="auto")
    marked = Marked(recording, onsets[kept], limits, options, noise)
    return EventResults(
        results,
        times,
        labels,
        list(diagnostics),
        {},
        list(diagnostics.values()),
        min_gof,
        max_radius,
        marked,
    )


def _with_noise(recording: Recording, known: Sequence[Event], options: Options) -> Options:
    if options.noise is None:
        return replace(options, noise=between.between(recording, known, options.window))
    if is_window(options.noise) and between.is_stretch(options.noise):
        own = between.stretch(recording, options.noise, known, options.window)
        return replace(options, noise=own)
    return options


def _quiet(crowded: Sequence[str]) -> list[int]:
    """The events whose baselines provide the noise: those that follow no other event closely."""
    quiet = [index for index, name in enumerate(crowded) if not name]
    if len(quiet) < min(FEWEST_QUIET, len(crowded)):
        epoching.check_baseline(crowded)
        return list(range(len(crowded)))
    if len(quiet) < len(crowded):
        warn("events_crowded", count=len(crowded) - len(quiet), total=len(crowded))
    return quiet
