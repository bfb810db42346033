"""A recording as segments of one length, which are read one at a time."""

from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.prepare.recordings.recording import Recording, Span
from quietfield.prepare.recordings.trials import screen
from quietfield.read.labels import match
from quietfield.read.types import Reject

LENGTHS = (4.0, 3.0, 2.0, 1.0)  # seconds, in the order of preference
LEAST_USED = 0.75  # a length must use this share of the data that the best length would use


@dataclass(frozen=True, eq=False)
class Segments:
    """A recording whose trials are epochs, or consecutive parts of a continuous recording.

    `numbers` are the indices of the kept segments among all `total`. `onsets` are their times in a
    continuous recording, in seconds, and None for epochs.
    """

    recording: Recording
    numbers: Array
    total: int
    onsets: Array | None

    @classmethod
    def of(cls, recording: Recording, span: Span, shortest: float = 0.0) -> "Segments":
        """The samples `span` of each epoch, or of a continuous recording.

        The latter is cut into segments of 4 s, or of `shortest` seconds if that is more. They are
        shorter only where marks leave too few such stretches. None crosses a bad span or a cut.
        """
        if recording.kind != "raw":
            count = recording.n_trials
            return cls(_cropped(recording, span), np.arange(count), count, None)
        spans = recording.good_within(span)
        if not spans:
            raise InputError("All of these data are annotated as bad. Give others.")
        sizes = np.diff(spans)[:, 0]
        seconds = [max(each, shortest) for each in LENGTHS]
        lengths = [min(round(each * recording.sfreq), int(sizes.max())) for each in seconds]
        used = np.array([np.sum(sizes // length) * length for length in lengths])
        length = lengths[int(np.argmax(used >= LEAST_USED * used.max()))]
        starts = np.concatenate([np.arange(low, high - length + 1, length) for low, high in spans])
        cut = recording.around(starts, 0, (length - 1) / recording.sfreq)
        return cls(cut, np.arange(len(starts)), len(starts), starts / recording.sfreq)

    @property
    def seconds(self) -> float:
        return self.recording.n_times / self.recording.sfreq

    @property
    def noun(self) -> str:
        return "trials" if self.onsets is None else "segments"

    def screened(self, names: list[str], reject: Reject) -> "Segments":
        """The segments without those that are far larger than the rest, or over the limits."""
        whole = 0, self.recording.n_times
        # A missing channel is reported later, when the filters are applied.
        names = list(match(names, self.recording.info["ch_names"]))
        if not names:
            return self
        found = screen(self.recording, names, (whole, whole), reject, self.noun, False)
        return self.take(np.delete(np.arange(len(self.numbers)), found.selection.left_out))

    def take(self, indices: Array) -> "Segments":
        onsets = None if self.onsets is None else self.onsets[indices]
        return Segments(self.recording.take(indices), self.numbers[indices], self.total, onsets)


def _cropped(epochs: Recording, span: Span) -> Recording:
    first, length = span[0], span[1] - span[0]

    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        return epochs.fetch(rows, first + start, first + stop, trial)

    time = epochs.first_time + first / epochs.sfreq
    return replace(epochs, first_time=time, n_times=length, good=[(0, length)], fetch=fetch)
