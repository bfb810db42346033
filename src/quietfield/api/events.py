"""Each marked event of a continuous recording by itself, with one head and one noise model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from quietfield.api.localize import solve
from quietfield.api.result import Result
from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, log, option
from quietfield.core.doubts import collect_doubts, warn
from quietfield.methods.problem import Method
from quietfield.methods.registry import DEFAULT, resolve
from quietfield.prepare import epoching
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.recordings.signal import plan, read_signal
from quietfield.prepare.sensors.channels import rows_of
from quietfield.prepare.setup import pose, prepare
from quietfield.read.events import find_events, select
from quietfield.read.marks import Event, from_array
from quietfield.read.tables import write_table
from quietfield.read.types import Window
from quietfield.results import folder
from quietfield.results.events import EVENT_COLUMNS, EventFindings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_QUIET = 3  # events whose baselines can stand for those of all


class EventResults(EventFindings):
    __doc__ = EventFindings.__doc__

    results: list[Result]

    def plot(self, mri: PathLike | None = None) -> Figure:
        """All events' sources in three views, coloured by cluster."""
        from quietfield.report.brain import plot_clusters

        return plot_clusters(self.results, self.clusters(), mri or self.results[0]._mri)

    def save(
        self,
        out: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        mri: PathLike | None = None,
    ) -> None:
        """Write the table, the picture, the page, and a result folder for each event."""
        with folder.replacing(out, overwrite) as draft:
            self.write(draft, report, mri)

    def write(self, place: Path, report: bool, mri: PathLike | None) -> None:
        inside = {
            f"event-{number:04}": replace(result, run=result.run | self.run)
            for number, result in enumerate(self.results, 1)
        }
        folder.write_inside(inside, place)
        write_table(place / folder.TABLE, EVENT_COLUMNS, self.table())
        if report:
            from quietfield.report.page import render_events

            figure = self.plot(mri)
            figure.savefig(place / "events.png", dpi=120)
            (place / folder.PAGE).write_text(render_events(self, figure), encoding="utf-8")


def localize_events(
    raw: mne.io.BaseRaw,
    events: Array | Sequence[str | int] | str | int,
    window: Window,
    method: str | Method = DEFAULT,
    **options: Any,
) -> EventResults:
    """Localize each event of a continuous recording, which is read in pieces.

    Args:
        raw: An MNE Raw.
        events: MNE's array of events (n, 3), or the names or codes of events in the recording.
        window: In seconds from each event.
        method: As in `localize`.
        options: The other keywords of `localize`. Times count from each event, and the noise
            is by default the 200 ms before all of them.
    """
    if not isinstance(raw, mne.io.BaseRaw):
        raise InputError(f"Events need a continuous recording (Raw), not {type(raw).__name__}.")
    with collect_doubts():
        if np.ndim(events) == 2 and np.shape(events)[1] == 3:
            chosen = known = from_array(np.asarray(events), raw)
        else:
            known = find_events(raw)
            chosen = select(known, [str(label) for label in np.ravel(events)])
        settings = Options(window=window, **options)
        return each_event(wrap(raw), chosen, known, resolve(method), settings)


def each_event(
    recording: Recording,
    events: Sequence[Event],
    known: Sequence[Event],
    method: Method,
    options: Options,
) -> EventResults:
    """`known` are all events of the recording, whose responses are no noise."""
    if not events:
        raise InputError("There are no events. Mark some, or localize a window of the recording.")
    if options.minus is not None:
        raise InputError(f"Single events have no contrast. Leave out {option('minus')}.")
    with collect_doubts() as doubts, computing():
        onsets = epoching.onsets_of(events)
        length = epoching.baseline_length(recording, onsets, known, options)
        crowded = epoching.crowding(onsets, known, options, length, recording.sfreq)
        options, limits = epoching.with_baseline(options, length)
        kept = np.flatnonzero(epoching.with_room(recording, onsets, *limits)).tolist()
        epochs = recording.loaded_around(onsets[kept], *limits)
        quiet = _quiet(epochs, [crowded[index] for index in kept])
        setup = prepare(quiet, replace(options, reject=None), [method])[0]
        noise = options.noise if is_window(options.noise) else None
        timing = plan(epochs, options.window, options.baseline, noise)
        results = []
        for index in range(len(kept)):
            log.info("Event %d of %d", index + 1, len(kept))
            with collect_doubts():
                signal = read_signal(epochs.trial(index), rows_of(epochs.info, setup.names), timing)
                result = solve(method, pose(setup, signal), setup, signal)
            results.append(replace(result, map=None, _filters=None, _cortex=None))
    labels = [events[index].name for index in kept]
    seconds = (onsets[kept] / recording.sfreq).tolist()
    return EventResults(results, seconds, labels, list(doubts), {}, list(doubts.values()))


def _quiet(epochs: Recording, crowded: Sequence[str]) -> Recording:
    """The epochs to learn the noise from: those that follow no other event closely."""
    quiet = [index for index, name in enumerate(crowded) if not name]
    if len(quiet) == len(crowded):
        return epochs
    if len(quiet) < FEWEST_QUIET:
        epoching.doubt_baseline(crowded)
        return epochs
    warn("events_crowded", count=len(crowded) - len(quiet), total=len(crowded))
    return epochs.take(quiet)
