"""Unaveraged samples of data and of noise, for a method that measures rhythms."""

import numpy as np

from quietfield.methods.spectra import Stretches
from quietfield.noise.trials import Trials
from quietfield.prepare.recordings.recording import Recording, Span
from quietfield.prepare.recordings.trials import screen
from quietfield.prepare.sensors import channels as chs
from quietfield.read.types import Reject

PIECE = (1.0, 4.0)  # seconds: the shortest and longest that a continuous recording is cut into
WANTED_PIECES = 24


def stretches(
    recording: Recording, part: Span, names: list[str], reject: Reject, origin: str
) -> Stretches:
    """That part of each trial, or pieces of it if it is continuous, without outliers."""
    what = "pieces" if recording.kind == "raw" else "trials"
    if recording.kind == "raw":
        recording = _in_pieces(recording, part)
        part = 0, recording.n_times
    screened = screen(recording, names, (part, part), reject, f"{what} of {origin}", False)
    kept, rows = screened.recording, chs.rows_of(recording.info, names)
    trials = Trials(kept.n_trials, lambda index: kept.read(rows, *part, index)[0])
    if kept.nave != 1:
        trials = trials.map(lambda average: average * np.sqrt(kept.nave))
    return Stretches(trials, part[1] - part[0], kept.sfreq, origin)


def _in_pieces(raw: Recording, part: Span) -> Recording:
    """Consecutive pieces of one length, none across a bad annotation or a cut."""
    spans = raw.good_within(part)
    lengths = [stop - start for start, stop in spans]
    wanted = np.clip(sum(lengths) / WANTED_PIECES, *(np.array(PIECE) * raw.sfreq))
    length = int(min(wanted, max(lengths)))
    onsets = np.concatenate([np.arange(start, stop - length + 1, length) for start, stop in spans])
    return raw.around(onsets, 0, (length - 1) / raw.sfreq)
