"""From a recording to its areas' signals, through the preparation that `localize` uses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, log
from quietfield.methods.fourier import Band
from quietfield.methods.linear.dics import Dics
from quietfield.methods.spectra import Stretches
from quietfield.noise.trials import Trials
from quietfield.oscillations.bands import SEGMENT_CYCLES, Coverage, in_hz
from quietfield.oscillations.segments import Segments
from quietfield.prepare.eyes import without_eyes
from quietfield.prepare.options import Options
from quietfield.prepare.pipeline import Prepared
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.recordings.trials import check_reject
from quietfield.prepare.sensors.channels import rows_of
from quietfield.prepare.setup import Setup


@dataclass(frozen=True, eq=False)
class Plan:
    """A recording's segments, and the bands that they can measure."""

    segments: Segments
    bands: dict[str, Band]
    broadband: Band

    @classmethod
    def of(
        cls, recording: Recording, window: object, bands: Mapping[str, Band], usual: bool
    ) -> "Plan":
        """Plan the requested `bands`. With `usual`, add the standard ones that the data allow."""
        if recording.kind == "evoked":
            raise InputError(
                "A rhythm cancels in an average. Give epochs or a continuous recording."
            )
        shortest = max((SEGMENT_CYCLES / low for low, _ in bands.values()), default=0.0)
        segments = Segments.of(recording, recording.span(window, "window"), shortest)
        covered = coverage(segments)
        chosen = (covered.usual_bands() if usual else {}) | dict(bands)
        if not chosen:
            raise InputError(
                f"Epochs of {segments.seconds:.3g} s that were filtered to "
                f"{in_hz(covered.passband)} are too short or too narrow for any of the usual "
                "bands. Give longer epochs, or name a band that they can measure."
            )
        for band in chosen.values():
            covered.require(band)
        return cls(segments, chosen, covered.broadband(chosen))


def coverage(segments: Segments) -> Coverage:
    recording = segments.recording
    passband = recording.highpass, recording.lowpass
    return Coverage(passband, segments.seconds, segments.seconds * recording.n_trials)


def prepared(recording: Recording, segments: Segments, options: Options) -> tuple[Setup, Segments]:
    """The channels and head model with the eyes removed, and the segments without artefacts."""
    check_reject(options.reject)
    own = replace(options, reject=None)
    if recording.kind != "raw":
        # With no time before 0, no part of the epochs is taken for noise.
        recording = replace(segments.recording, first_time=0.0, baseline=None)
        own = replace(own, window=(None, None), baseline=(None, None))
    log.info("Making the head model")
    found = Prepared.of(recording, own, [Dics()])
    setup = replace(found.setup, options=options)
    log.info("Looking for artefacts")
    segments = segments.screened(setup.names, options.reject)
    signal = replace(found.signal, stretches=(stretches_of(segments.recording, setup.names), None))
    return without_eyes(setup, signal), segments


def stretches_of(recording: Recording, names: list[str]) -> Stretches:
    rows = rows_of(recording.info, names)

    def read(index: int) -> Array:
        return np.asarray(recording.read(rows, 0, recording.n_times, index)[0])

    trials = Trials(recording.n_trials, read)
    return Stretches(trials, recording.n_times, recording.sfreq, "the data")
