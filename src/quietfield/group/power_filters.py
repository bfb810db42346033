"""One person's filters for dics in a group. Compared conditions always share their filters."""

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, spectrum, unit
from quietfield.oscillations.areas import LAMBDA2

# The diagonal loading, as a share of the mean eigenvalue. It is larger than for one person, because
# people's sources vary in position, and because a sharp filter on a template head cancels a strong
# rhythm.
LOADING = 0.5
SILENT = 1e-3  # a direction with less than this share of a point's gain, in power, is left out


def common_filters(gain: Array, coefficients: Array, regularization: float | None) -> Array:
    """(points, 1, components): DICS filters for the pooled `coefficients` (pieces, components, n).

    `gain` is (points, directions, components). P is the inverse of the loaded real cross-spectrum.
    A point's filter is P·u / (uᵀ·P·u), for the unit field u along the direction with the most
    power over white noise (Sekihara's array-gain beamformer). It is divided by the size of the
    point's lead field, which gives A·m whichever direction was chosen.
    """
    values, vectors = spectrum(sum(map(gram, coefficients), np.zeros(())))
    loading = (LOADING if regularization is None else max(regularization, 1e-9)) * values.mean()
    precision = vectors * (loading / (values + loading)) @ vectors.T
    basis = matrix_power(gram(gain), -0.5, SILENT) @ gain
    passed = basis @ precision
    whitener = matrix_power(gram(passed), -0.5)
    best = np.linalg.eigh(whitener @ (passed @ basis.mT) @ whitener)[1][..., -1:]
    fields = unit(((whitener @ best).mT @ basis)[:, 0])
    filters = fields @ precision
    scales = np.vecdot(filters, fields) * np.linalg.norm(gain, axis=(1, 2))
    return np.asarray(filters / np.where(scales > 0, scales, np.inf)[:, None])[:, None]


def fixed_filters(gain: Array) -> Array:
    """(points, directions, components): array-gain filters for an evenly active brain.

    They are for power that is compared between people. A filter that adapts to each person's data
    cancels more of a stronger rhythm, so the difference would shrink and move to another place.
    """
    basis = matrix_power(gram(gain), -0.5, SILENT) @ gain
    model = gram(basis.reshape(-1, basis.shape[2]).T)
    passed = basis @ np.linalg.inv(
        model + LAMBDA2 * np.trace(model) / len(model) * np.eye(len(model))
    )
    sizes = np.linalg.norm(gain, axis=(1, 2), keepdims=True)
    return np.asarray(
        matrix_power(passed @ basis.mT, -1, 1e-8) @ passed / np.where(sizes > 0, sizes, np.inf)
    )
