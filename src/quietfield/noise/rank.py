"""The subspace of channels that the data really span."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, complement, span, spectrum
from quietfield.base.errors import InputError, option
from quietfield.core.reuse import reusable
from quietfield.core.warning import warn
from quietfield.noise.samples import covariance

CLIFF = 1e-3  # the null space starts where an eigenvalue is below this share of the previous one
NULL_LEVEL = 1e-4  # and below this share of the median of all previous ones
ROUNDING = 1e-5  # of the mean eigenvalue


@dataclass(frozen=True, eq=False)
class Scatter:
    """A covariance, and the highest rank that its number of samples allows."""

    matrix: Array
    freedom: float

    @staticmethod
    @reusable
    def of(stretches: Sequence[Array]) -> "Scatter":
        centred = (s - s.mean(axis=1, keepdims=True) for s in stretches)
        return Scatter(covariance(centred), sum(s.shape[1] - 1 for s in stretches))


@dataclass(frozen=True, eq=False)
class Subspace:
    """`basis` (channels, rank) is orthonormal once each channel is multiplied by `scale`."""

    scale: Array
    basis: Array
    types: Array

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    def confine(self, samples: Array) -> Array:
        """Samples (channels, times), projected onto the subspace."""
        if self.rank == len(self.scale):
            return samples
        scale = self.scale[:, None]
        if 2 * self.rank < len(scale):
            return np.asarray(self.basis / scale @ ((self.basis * scale).T @ samples))
        return np.asarray(samples - self._outside / scale @ ((self._outside * scale).T @ samples))

    @cached_property
    def _outside(self) -> Array:
        return complement(self.basis)

    def whitener(self, variances: Array) -> Array:
        """The whitener (rank, channels) for independent channels, seen in the subspace."""
        from scipy.linalg import solve_triangular

        scaled = variances * self.scale**2
        scaled = np.maximum(scaled, 1e-12 * scaled.mean())
        if self.rank == len(self.scale):
            return np.diag(self.scale / np.sqrt(scaled))
        lower = np.linalg.cholesky(self.basis.T @ (self.basis * scaled[:, None]))
        whitener = solve_triangular(lower, self.basis.T * self.scale, lower=True)
        # The channels' whole variance lies in the subspace, and so is denser there.
        return np.asarray(whitener * np.sqrt(self.rank / len(self.scale)))


def null_space(scatter: Scatter, rows: Array) -> Array | None:
    """The scatter's null space among `rows` of channel weights, or None if samples cannot tell.

    A missing dimension shows as a sudden drop in the eigenvalues. Filtering and a few strong
    sources are not mistaken for one: filtering gives a gradual slope, and sources give a drop that
    comes too early.
    """
    size = len(rows)
    fewest = max(8, size // 8)
    if scatter.freedom <= fewest + 2:
        return None
    reduced = rows @ scatter.matrix @ rows.T
    values = np.linalg.eigvalsh(reduced)[::-1]
    values = np.maximum(values, 1e-15 * values[0])
    for rank in np.flatnonzero(values[1:] < CLIFF * values[:-1]) + 1:
        possible = fewest <= rank < scatter.freedom - 2
        if possible and values[rank] < NULL_LEVEL * np.median(values[:rank]):
            return spectrum(reduced)[1][:, rank:]
    return np.zeros((size, 0)) if values[-1] > 1e-12 * values[0] else None


def type_scale(variances: Array, types: Array) -> Array:
    """For each channel, one over the median deviation of its sensor type."""
    scale = np.empty(len(types))
    for kind in np.unique(types):
        own = variances[types == kind]
        if not own.max() > 0:
            raise InputError(
                f"The noise is zero on the {kind} channels. Give noise that was measured, or "
                f"choose {option('noise_model', 'white')} with no noise."
            )
        scale[types == kind] = np.median(own[own > 0]) ** -0.5
    return scale


def _rank(scatter: Scatter, null: Array, rows: Array, lost: Array) -> int:
    """The rank. Few or smooth samples show no sudden drop, but only rounding noise in `lost`."""
    reduced = rows @ scatter.matrix @ rows.T
    is_lost = np.trace(lost.T @ reduced @ lost) < ROUNDING * np.trace(reduced) / len(rows)
    return len(rows) - int((lost if is_lost else null).shape[1])


@reusable
def find_subspace(noise: Scatter, data: Scatter | None, types: Array, projected: Array) -> Subspace:
    """The subspace that noise and data share, without the directions `projected` (channels, n)."""
    removed = span(projected)
    cleared = noise.matrix - removed @ (removed.T @ noise.matrix)
    scale = type_scale(np.diag(cleared) - np.sum(cleared @ removed * removed, axis=1), types)
    basis = complement(span(projected * scale[:, None]))
    rows = basis.T * scale
    scatters = [each for each in (noise, data) if each is not None]
    known = [(each, null) for each in scatters if (null := null_space(each, rows)) is not None]
    if any(null.size for _, null in known):
        lost = span(np.hstack([null for _, null in known]), tolerance=0.05)
        basis, ranks = basis @ complement(lost), [_rank(*each, rows, lost) for each in known]
        if len({basis.shape[1], *ranks}) > 1:
            warn("noise_other_rank", noise_rank=ranks[0], data_rank=ranks[1], shared=basis.shape[1])
    if basis.shape[1] < 3:
        raise InputError(
            f"The channels span only {basis.shape[1]} dimensions, too few to localize a source. "
            "Use more channels, or fewer projectors."
        )
    return Subspace(scale, basis, types.copy())
