"""The 95 % region of a source of DICS."""

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, span, spectrum
from quietfield.head.model import Field
from quietfield.methods.linear.dics_filter import Peak
from quietfield.methods.problem import Problem
from quietfield.methods.spectra import CrossSpectra

STEP = 0.002  # metres, for the field's derivatives
WIDEST = 0.025  # metres: the largest standard deviation along an axis, which spans the brain
# A beamformer's peak varies more than the dipole that fits its pattern, by this factor of variance.
INEFFICIENCY = 1.5
OF_EXTENT = 0.0022  # metres: how far a peak lies from the centre of its patch, along each axis
OF_SPREAD = 0.25  # the variance of a widespread rhythm's centre, as a share of its parts' variance


def covariances(
    problem: Problem, spectra: CrossSpectra, precision: Array, peak: Peak
) -> tuple[Array, Array]:
    """The covariance (3, 3) of the source's position, and the part of it that comes from noise.

    A source's pattern is the change of the cross-spectrum times its filter. A small error e in the
    pattern displaces the best-fitting dipole by (JᵀPJ)⁻¹JᵀP·e, where J is the field's derivative
    and P the `precision`. The noise's part is the covariance of that displacement over groups of
    trials. The total also includes the displacement by the mean pattern, the head model's error,
    the source's extent, and the spread of a widespread rhythm's parts.
    """
    patterns = np.array([own @ (peak.filter @ own) for own in spectra.real_factors])
    patterns /= spectra.weights[:, None]
    data, noise = spectra.real_sides
    moves = patterns @ _moving(problem, precision, peak).T / (peak.power(data) - peak.power(noise))
    of_noise, means = np.zeros((3, 3)), []
    for chosen in (spectra.is_data, ~spectra.is_data):
        shares = spectra.weights[chosen] / spectra.weights[chosen].sum()
        means.append(shares @ moves[chosen])
        scatter = gram((moves[chosen] - means[-1]).T * shares)
        of_noise += INEFFICIENCY * scatter * len(shares) / max(len(shares) - 3, 1)
    offsets = np.array([position for position, _ in peak.parts]) - peak.position
    sizes = np.array([size for _, size in peak.parts]) ** 2
    whole = of_noise + gram((means[0] - means[1])[:, None])
    whole += OF_SPREAD * (offsets.T * sizes) @ offsets / sizes.sum()
    whole += problem.head_error.covariance(peak.position)
    if problem.head_error.shift:  # a head that is declared exact has point sources
        whole += OF_EXTENT**2 * np.eye(3)
    if not problem.head.continuous:
        whole += problem.spacing**2 / 12 * np.eye(3)
    return _capped(whole), _capped(of_noise)


def _moving(problem: Problem, precision: Array, peak: Peak) -> Array:
    """The matrix (3, channels) from an error of the pattern to the dipole's displacement."""
    field, root = Field.of(problem.head), matrix_power(precision, 0.5, 1e-15)
    step = STEP if problem.head.continuous else problem.spacing
    around = problem.head.confine(peak.position + step * np.vstack([np.eye(3), -np.eye(3)]))
    fields = field.patterns(around, np.tile(peak.orientation, (len(around), 1)))
    slopes = np.linalg.lstsq(around - peak.position, fields - peak.field, rcond=1e-3)[0] @ root
    moments = span((field.at(peak.position)[1][0] @ root).T)
    slopes -= slopes @ moments @ moments.T
    return np.asarray(np.linalg.pinv(slopes.T, 1e-6) @ root)


def _capped(covariance: Array) -> Array:
    values, axes = spectrum(covariance)
    return np.asarray(axes * np.clip(values, 1e-10, WIDEST**2) @ axes.T)
