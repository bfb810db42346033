"""Time-frequency measures as MNE's objects, at areas and at a result's sources."""

from __future__ import annotations

from collections.abc import Sequence

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import computing
from quietfield.base.errors import InputError
from quietfield.core.warning import collect_diagnostics
from quietfield.methods.fourier import Band
from quietfield.oscillations import wavelets
from quietfield.oscillations.bands import BROADBAND
from quietfield.oscillations.segments import Segments
from quietfield.oscillations.signals import Signals, extract
from quietfield.prepare.recordings.recording import wrap
from quietfield.read.files import quiet_mne
from quietfield.read.types import Window
from quietfield.results.filters import Filters
from quietfield.results.findings import Findings

Numbers = float | Sequence[float] | Array | None


def info_of(names: Sequence[str], sfreq: float) -> mne.Info:
    """MNE's spectra, filters and plots take only data channels, so these have the type `ecog`."""
    return mne.create_info(list(names), sfreq, "ecog")


def as_mne(
    names: Sequence[str], signals: Signals, found: wavelets.TimeFrequency
) -> mne.time_frequency.AverageTFRArray:
    is_continuous = signals.onsets is not None
    with quiet_mne():
        return mne.time_frequency.AverageTFRArray(
            info_of(names, 1 / signals.seconds if is_continuous else signals.sfreq),
            found.values,
            found.times,
            found.frequencies,
            nave=1 if is_continuous else len(signals.values),
            comment=found.unit,
            method="welch" if is_continuous else "morlet",
        )


def at_sources(
    result: Findings,
    filters: Filters,
    epochs: mne.BaseEpochs,
    kind: str,
    freqs: Numbers,
    n_cycles: Numbers,
    baseline: Window | str | None,
) -> mne.time_frequency.AverageTFRArray:
    """Time-frequency measures at the sources, after rejecting trials by the result's own rule."""
    with collect_diagnostics(), computing():
        recording = wrap(epochs)
        if recording.kind != "epochs":
            raise InputError("Time-frequency at the sources needs single trials. Give epochs.")
        asked = [] if freqs is None else wavelets.positive_numbers(freqs, "freqs").tolist()
        rhythm: Band = result._rhythm.band_hz if result._rhythm else BROADBAND
        highest = min(max(BROADBAND[1], rhythm[1], *asked), recording.lowpass)
        reject = result._run.options.get("reject", "auto")
        segments = Segments.of(recording, (0, recording.n_times))
        segments = segments.screened(list(filters.ch_names), reject)
        signals = extract(segments, filters.apply, highest, [])
        passband = recording.highpass, highest
        found = wavelets.time_frequency(signals, passband, kind, freqs, n_cycles, baseline)
    names = [f"source {number}" for number in np.arange(len(result.sources)) + 1]
    return as_mne(names, signals, found)
