"""A band's share of all power, at each point."""

import numpy as np

from quietfield.base.arrays import Array, spectrum, weighted_grams
from quietfield.base.small import best_fit, trace
from quietfield.core.estimate import SourceMap
from quietfield.head.model import Field
from quietfield.methods.fourier import band_cross_spectrum
from quietfield.methods.problem import Problem
from quietfield.methods.single import scan_single
from quietfield.noise.model import mixing
from quietfield.noise.rank import type_scale

WHOLE = (1.0, 45.0)  # Hz
SEGMENT = 4.0  # seconds, at most
LOADING = 0.05  # of the mean eigenvalue


def relative_power(problem: Problem, band: tuple[float, float]) -> SourceMap:
    """The band's share of the power at each point, through a beamformer.

    It is the maximum over u of uᵀWᵀ·B·W·u / uᵀWᵀ·C·W·u, where B is the band's cross-spectrum and C
    the broadband one. The filter W is computed from C, so it suppresses other points' activity
    equally in every band.
    """
    own, whole = _cross_spectra(problem, band)
    rows = mixing(problem.noise) @ problem.noise.whitener
    types = np.array(problem.noise.origin.ch_types or [""] * len(rows))
    rows *= type_scale(np.sum(rows @ whole * rows, axis=1), types)[:, None]
    values, vectors = spectrum(rows @ whole @ rows.T)
    kept = np.flatnonzero(values > 1e-11 * values[0])[: problem.noise.rank]
    values, white = values[kept], vectors[:, kept].T @ rows / np.sqrt(values[kept, None])
    shares, turn = spectrum(white @ own @ white.T)
    passed = turn.T * (values / (values + LOADING * values.mean())) @ white

    def largest(filters: Array) -> Array:
        part, total = weighted_grams(filters, np.array([shares, np.ones(len(shares))]))
        return best_fit(part, total, 1e-6 * trace(total))[0]

    found = scan_single(Field.of(problem.head, passed), problem.grid, largest)
    return SourceMap("relative power", problem.grid, np.clip(found, 0, 1))


def _cross_spectra(problem: Problem, band: tuple[float, float]) -> tuple[Array, Array]:
    """Sums over the band and over `WHOLE`, which is widened to hold it."""
    data = problem.unaveraged()[0]
    length = min(data.n_times, round(SEGMENT * data.sfreq))
    spans = band, (min(WHOLE[0], band[0]), max(WHOLE[1], band[1]))
    sums = np.zeros((2, len(problem.data), len(problem.data)))
    for trial in data.trials:
        sums += [band_cross_spectrum(trial, length, data.sfreq, span).real for span in spans]
    return sums[0], sums[1]
