"""The steps from a recording to a problem, for `localize`, events, components and groups.

`Prepared.of` decimates oversampled data, checks channels and trials, and fits the noise and the
head. `Prepared.posed` leaves out the eyes' fields, and gives the problem that a method solves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import mne

from quietfield.base.arrays import Array
from quietfield.base.compute import threads
from quietfield.methods.problem import Method, Problem
from quietfield.prepare.eyes import without_eyes
from quietfield.prepare.heads.choice import expects_sphere
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.recordings.signal import Signal, plan, read_signal
from quietfield.prepare.runs.joining import prepare_runs
from quietfield.prepare.sensors.channels import likely_types, rows_of
from quietfield.prepare.setup import Setup, pose, prepare
from quietfield.prepare.thinning import thinned, thinned_to


def precompile(info: mne.Info, options: Options, methods: Sequence[Method]) -> None:
    """On a first run with a core to spare, start to compile what these methods will need."""
    if threads() > 1 and (types := likely_types(info, options.channels)):
        for method in methods:
            method._precompile(expects_sphere(options, "eeg" in types))


@dataclass(frozen=True, eq=False)
class Prepared:
    """A recording ready to be solved. If it was decimated, `all_times` are the original times."""

    setup: Setup
    signal: Signal
    methods: Sequence[Method]
    all_times: Array | None

    @classmethod
    def of(
        cls,
        recording: Recording,
        options: Options,
        methods: Sequence[Method],
        in_mni: Array | None = None,
    ) -> "Prepared":
        """Prepare a recording. With `in_mni`, the lead field is computed at those MNI152 points."""
        precompile(recording.info, options, methods)
        recording, options, all_times = thinned(recording, methods, options)
        setup, signal = prepare(recording, options, methods, in_mni)
        return cls(setup, signal, methods, all_times)

    @classmethod
    def of_runs(
        cls, recordings: Sequence[Recording], options: Sequence[Options], methods: Sequence[Method]
    ) -> "Prepared":
        """One person's runs, each with its own options, as one recording on common channels."""
        if len(recordings) == 1:
            return cls.of(recordings[0], options[0], methods)
        precompile(recordings[0].info, options[0], methods)
        setup, signal, all_times = prepare_runs(recordings, options, methods)
        return cls(setup, signal, methods, all_times)

    def with_data(self, recording: Recording) -> "Prepared":
        """The same channels and models, for other trials of the same recording."""
        setup, options = self.setup, self.setup.options
        if self.all_times is not None and recording.step < setup.recording.step:
            recording = thinned_to(recording, setup.recording.step, self.all_times[0])
        noise = options.noise if is_window(options.noise) else None
        timing = plan(recording, options.window, options.baseline, noise)
        rows = rows_of(recording.info, setup.names)
        return replace(self, signal=read_signal(recording, rows, timing))

    def posed(self) -> tuple[Setup, Problem]:
        """The setup and the problem, with any detected eye artefact projected out of both."""
        setup = without_eyes(self.setup, self.signal)
        return setup, pose(setup, self.signal)
