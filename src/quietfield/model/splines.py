"""Jun's own time courses: smooth, and confined to an active range (Jun 2006, section 3).

They are sums of B-splines. A spline is local, so a range is just a run of coefficients. The data
and the noise's full covariance are projected on the same splines.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from quietfield.base.arrays import Array
from quietfield.head.model import Field
from quietfield.model.fields import Whitening
from quietfield.model.likelihood import SplinePrior, Terms
from quietfield.model.model import noise_scale, scale_prior
from quietfield.model.modes import Band, Response
from quietfield.model.prior import Prior
from quietfield.model.space import Geometry
from quietfield.model.target import Target, loaded
from quietfield.noise import temporal as in_time
from quietfield.noise.model import NoiseModel

SIZE = 20
SMOOTHNESS = (0.0, 0.9, 1.4, 2.2, 4.0)  # correlation lengths, in coefficients
NUGGET = 1e-3
FLOOR = 1e-6  # of the noise's variance


@dataclass(frozen=True, eq=False)
class SplineModel:
    """The head is taken as exact."""

    basis: Array
    target: Target

    @classmethod
    def of(
        cls, geometry: Geometry, noise: NoiseModel, data: Array, prior: Prior, printed_scale: bool
    ) -> "SplineModel":
        band = Band.of(noise, data.shape[1])
        basis = _basis(band)
        projection, size = np.linalg.pinv(basis).T, basis.shape[1]
        covariances = in_time.project(band.temporal, projection) + FLOOR * projection.T @ projection
        precisions, observed = np.linalg.inv(covariances), noise.whitener @ data @ projection
        weighted = (precisions @ observed[..., None])[..., 0]
        weights = np.einsum("rij,ij->r", precisions, correlations(size)[2]) / size
        terms = Terms(
            Whitening(
                1,
                np.ascontiguousarray(Field.of(geometry.head, noise.whitener).operator),
                np.broadcast_to(weights, noise.rank).copy(),
            ),
            np.ascontiguousarray(precisions[:, *np.tril_indices(size)].T[None]),
            np.ascontiguousarray(weighted.T[None]),
            np.full(1, np.vdot(observed, weighted)),
            np.zeros(1),
            np.zeros(1),
            np.ones((len(SMOOTHNESS), size)),
            np.zeros((1, 0)),
            SplinePrior(*prior_tables(size)),
            size,
            *scale_prior(observed.size, printed_scale),
            1e-3,
        )
        prior = prior._replace(peaks=np.ones(len(SMOOTHNESS)))
        return cls(basis, Target(geometry.space, terms, prior))

    def adopt(self, sources: Array) -> Array:
        """Dipoles of the model on modes, as active throughout."""
        sources = sources.copy()
        sources["start"], sources["stop"], sources["course"] = 0, self.basis.shape[1], 2
        sources["spread"] = 0
        return sources

    def draw_courses(self, sources: Array, levels: Array, rng: np.random.Generator) -> Array:
        """(sets, 2, dipoles, 3, times): each moment's mean and one draw of it, in A·m."""
        return np.array([self._drawn(own, rng) for own in sources])

    def _drawn(self, sources: Array, rng: np.random.Generator) -> Array:
        from scipy.linalg import solve_triangular

        state, terms = loaded(self.target, sources, 0)[0], self.target.terms
        scale = noise_scale(terms, state.left[0])
        steps = np.arange(terms.steps)
        active = (steps >= sources["start"][:, None]) & (steps < sources["stop"][:, None])
        n, both = int(active.sum()), np.zeros((2, *active.shape))
        loads = state.matrix[n, :n] + np.outer([0, np.sqrt(scale)], rng.standard_normal(n))
        both[:, active] = solve_triangular(state.matrix[:n, :n], loads.T, "T", lower=True).T
        return np.asarray(state.moments[..., None] * (both @ self.basis.T)[:, :, None])

    def active_steps(self, sources: Array) -> Array:
        """(dipoles, 2): the first and the last sample at which each one's splines weigh much."""
        strong = self.basis >= 0.2 * self.basis.max(axis=0)
        first, last = strong.argmax(axis=0), len(strong) - 1 - strong[::-1].argmax(axis=0)
        start, stop = sources["start"], sources["stop"]
        return np.column_stack([first[start], last[stop - 1]])


def hold(response: Response, band: Band) -> bool:
    """Whether the splines leave nothing of the response that stands out from the noise."""
    basis, whitener = _basis(band), band.vectors / band.deviations
    fitted = response.data @ whitener @ np.linalg.pinv(basis.T @ whitener) @ basis.T
    left = replace(response, data=response.data - fitted)
    return not band.modes(len(response.whitener), left).signal.any()


def _basis(band: Band) -> Array:
    """There are no more splines than the noise's band holds."""
    return splines(len(band.values), int(np.clip(band.size, 4, SIZE)))


def splines(n_times: int, size: int) -> Array:
    """(times, size): even cubic B-splines, or single samples where there are hardly more."""
    if size >= 0.7 * n_times:
        return np.eye(n_times)
    apart = np.abs(np.linspace(1, size - 2, n_times)[:, None] - np.arange(size))
    return np.asarray((np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6)


def correlations(size: int) -> Array:
    """(smoothness, size, size): the prior correlation of the coefficients."""
    apart = np.arange(size)[:, None] - np.arange(size)
    lengths = np.maximum(SMOOTHNESS, 1e-3)[:, None, None]
    return np.asarray(
        (np.exp(-0.5 * (apart / lengths) ** 2) + NUGGET * np.eye(size)) / (1 + NUGGET)
    )


@lru_cache(maxsize=4)
def prior_tables(size: int) -> tuple[Array, Array]:
    """For each smoothness and length of range, the prior's precision and its log-determinant."""
    full = correlations(size)
    precisions = np.zeros((len(full), size + 1, size, size))
    log_determinants = np.zeros((len(full), size + 1))
    for length in range(1, size + 1):
        precisions[:, length, :length, :length] = np.linalg.inv(full[:, :length, :length])
        log_determinants[:, length] = -np.linalg.slogdet(full[:, :length, :length])[1]
    return precisions, log_determinants
