"""One window's model: the target for the kernels, and its time courses for everything else."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array
from quietfield.head.model import Field
from quietfield.model.error import Variances
from quietfield.model.fields import Whitening
from quietfield.model.likelihood import Terms
from quietfield.model.modes import Modes
from quietfield.model.prior import Prior
from quietfield.model.source import (
    STRENGTH_STEP,
)
from quietfield.model.space import SPHERE, Geometry
from quietfield.model.target import Target, loaded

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

    gains: Array  # (dipoles·fields, rank)
    moments: Array  # (dipoles·fields, 3)
    precisions: Array  # (modes, rank)
    covariance: Array  # (modes, dipoles·fields, dipoles·fields): M⁻¹
    mean: Array  # (modes, dipoles·fields)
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
    extended: bool = False  # whether a source is an area, whose parts may face other ways
    has_diffuse: bool = False  # whether there may be a diffuse response

    @cached_property
    def field(self) -> Field:
        return Field.of(self.geometry.head, self.variances.whitener)

    @cached_property
    def fields(self) -> int:
        """With one time course alone, no part of an area can be told from the whole."""
        directions = self.geometry.n_directions
        if not self.extended or directions == 1 or np.count_nonzero(self.modes.signal) < 2:
            return 1
        return 2 if directions == 2 and self.geometry.space.kind == SPHERE else 3

    @cached_property
    def target(self) -> Target:
        variances, log_chances = self.variances.on_levels(self.has_diffuse)
        precisions = 1 / variances
        weighted = precisions * self.observed
        weights = (
            self.modes.variances[0] @ (1 / self.variances.noise) / self.modes.variances[0].sum()
        )
        operator = np.ascontiguousarray(self.field.operator)
        terms = Terms(
            Whitening(self.fields, operator, weights),
            np.ascontiguousarray(precisions),
            np.ascontiguousarray(weighted),
            np.sum(weighted * self.observed, axis=(1, 2)),
            np.sum(np.log(precisions), axis=(1, 2)) / 2,
            log_chances,
            np.ascontiguousarray(self.modes.variances),
            np.ascontiguousarray(self.modes.across if self.fields > 1 else np.zeros((1, 0))),
            None,
            1,
            *scale_prior(self.observed.size, self.printed_scale),
            1.0,
            len(self.prior.sites.positions) > 0,
        )
        return Target(self.geometry.space, terms, self.prior)

    def patterns(self, sources: Array) -> tuple[Array, Array]:
        """The whitened fields (dipoles·fields, rank), and the moment (…, 3) of each."""
        state, count = loaded(self.target, sources, 0)[0], len(sources) * self.fields
        return state.gains[:count].copy(), state.moments[:count].copy()

    def courses(self, sources: Array, level: int) -> Courses:
        """Level −1 is the noise alone."""
        terms, (gains, moments) = self.target.terms, self.patterns(sources)
        precisions = 1 / self.variances.noise if level < 0 else terms.precisions[level]
        prior = np.full((len(precisions), len(sources), self.fields), 1e-30)
        prior[:, :, 0] = terms.variances[sources["course"]].T
        prior[: terms.across.shape[1], :, 1:] = terms.across[sources["spread"]].T[..., None]
        prior = (prior * STRENGTH_STEP ** (2 * sources["strength"][:, None])).reshape(
            len(prior), len(gains)
        )
        weighted = precisions[:, None] * gains
        deviations = np.sqrt(prior[:, None] * prior[..., None])
        covariance = deviations * np.linalg.inv(
            weighted @ gains.T * deviations + np.eye(len(gains))
        )
        mean = (covariance @ (weighted @ self.observed[..., None]))[..., 0]
        residual = self.observed - mean @ gains
        left = float(np.vdot(residual, precisions * residual) + np.sum(mean**2 / prior))
        scale = noise_scale(terms, left)
        return Courses(gains, moments, precisions, covariance, mean, residual, left, scale)

    def draw_courses(self, sources: Array, level: int, rng: np.random.Generator) -> Array:
        """(2, dipoles, 3, times): each moment's mean and one draw of it, in A·m."""
        found = self.courses(sources, level)
        normal = rng.standard_normal((*found.mean.shape, 1)) * np.sqrt(found.scale)
        drawn = found.mean + (np.linalg.cholesky(found.covariance) @ normal)[..., 0]
        each = (
            found.moments[..., None]
            * (self.modes.basis @ np.array([found.mean, drawn])).mT[:, :, None]
        )
        return np.asarray(each.reshape(2, len(sources), self.fields, *each.shape[2:]).sum(axis=2))

    def adopt(self, sources: Array) -> Array:
        """The search's sources are this model's own."""
        return sources

    def active_steps(self, sources: Array) -> Array:
        """(dipoles, 2): the first and the last sample at which each may be active."""
        return np.tile([0, len(self.modes.basis) - 1], (len(sources), 1))
