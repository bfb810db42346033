"""A CTF recording at another grade of compensation."""

from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.sensors.coils import grade_change


def regraded(recording: Recording, grade: int) -> Recording:
    """The recording as it reads at another compensation grade."""
    matrix = grade_change(recording.info, recording.compensation or 0, grade)

    def fetch(rows: Array, *span: int | None) -> Array:
        needed = np.flatnonzero(matrix[rows].any(axis=0))
        return np.asarray(matrix[np.ix_(rows, needed)] @ recording.fetch(needed, *span))

    return replace(recording, fetch=fetch, compensation=grade)
