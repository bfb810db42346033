"""One window's model: the target for the kernels, and its time courses for everything else."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.head.model import Field
from quietfield.model.error import Variances
from quietfield.model.likelihood import LEVEL_STEP, Terms
from quietfield.model.modes import Modes
from quietfield.model.prior import Prior
from quietfield.model.space import LEVEL, SHAPE, Geometry, Whitening, patterns
from quietfield.model.target import Target

SCALE_PRIOR = 4.0  # degrees of freedom of the weak prior on the noise scale, which is centred on 1


def scale_prior(freedom: int, as_printed: bool) -> tuple[float, float]:
    """The offset and the exponent that integrating the noise scale out leaves."""
    if as_printed:
        return float(freedom), (freedom + 1) / 2
    return SCALE_PRIOR, (SCALE_PRIOR + freedom) / 2


def noise_scale(terms: Terms, left: float) -> float:
    return max(terms.least_scale, (terms.offset + left) / (2 * terms.exponent))


@dataclass(frozen=True, eq=False)
class Courses:
    """The Gaussian posterior of the time courses' coefficients, given the dipoles."""

    gains: Array  # (dipoles, rank)
    norms: Array
    precisions: Array  # (modes, rank)
    covariance: Array  # (modes, dipoles, dipoles): M⁻¹
    mean: Array  # (modes, dipoles)
    residual: Array  # (modes, rank)
    left: float
    scale: float


@dataclass(frozen=True, eq=False)
class Model:
    geometry: Geometry
    modes: Modes
    variances: Variances
    observed: Array  # (modes, rank)
    prior: Prior
    printed_scale: bool = False

    @cached_property
    def field(self) -> Field:
        return Field.of(self.geometry.head, self.variances.whitener)

    @cached_property
    def target(self) -> Target:
        variances, log_chances = self.variances.on_rungs()
        precisions = 1 / np.concatenate([variances, self.variances.noise[None]])
        weighted, none = precisions * self.observed, np.zeros((1, 1, 1, 1))
        weights = self.modes.variances[0] @ precisions[-1] / self.modes.variances[0].sum()
        terms = Terms(
            Whitening(np.ascontiguousarray(self.field.operator), np.zeros((0, 0), "f4"), weights),
            np.ascontiguousarray(precisions[:-1]),
            np.ascontiguousarray(weighted[:-1]),
            np.sum(weighted * self.observed, axis=(1, 2)),
            np.sum(np.log(precisions), axis=(1, 2)) / 2 + np.append(log_chances, 0),
            np.ascontiguousarray(self.modes.variances),
            none,
            none[0, 0],
            1,
            *scale_prior(self.observed.size, self.printed_scale),
            1.0,
        )
        return Target(self.geometry.space, terms, self.prior)

    def patterns(self, rows: Array) -> tuple[Array, Array]:
        return patterns(self.geometry.space, self.target.terms.whitening, rows)

    def courses(self, rows: Array, rung: int) -> Courses:
        """Rung −1 is the noise alone."""
        terms, (gains, norms) = self.target.terms, self.patterns(rows)
        precisions = 1 / self.variances.noise if rung < 0 else terms.precisions[rung]
        prior = terms.variances[rows[:, SHAPE].astype(int)].T * LEVEL_STEP ** (2 * rows[:, LEVEL])
        weighted = precisions[:, None] * gains
        covariance = np.linalg.inv(weighted @ gains.T + np.eye(len(rows)) / prior[..., None])
        mean = (covariance @ (weighted @ self.observed[..., None]))[..., 0]
        residual = self.observed - mean @ gains
        left = float(np.vdot(residual, precisions * residual) + np.sum(mean**2 / prior))
        scale = noise_scale(terms, left)
        return Courses(gains, norms, precisions, covariance, mean, residual, left, scale)

    def draw_courses(self, rows: Array, rung: int, rng: np.random.Generator) -> Array:
        """(2, dipoles, times): each moment's mean and one draw of it, in A·m along its row."""
        found = self.courses(rows, rung)
        normal = rng.standard_normal((*found.mean.shape, 1)) * np.sqrt(found.scale)
        drawn = found.mean + (np.linalg.cholesky(found.covariance) @ normal)[..., 0]
        return np.asarray((self.modes.basis @ np.array([found.mean, drawn]) / found.norms).mT)

    def active_steps(self, rows: Array) -> Array:
        """(dipoles, 2): the first and the last sample at which each may be active."""
        return np.tile([0, len(self.modes.basis) - 1], (len(rows), 1))

    def directions(self, rows: Array) -> Array:
        return unit(self.geometry.visible(rows))
