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
    copies,
)
from quietfield.model.space import SPHERE, Geometry
from quietfield.model.target import Target, score_all

SCALE_PRIOR = 4.0  # degrees of freedom of the weak prior on the noise scale, which is centred on 1


def scale_prior(freedom: int, as_printed: bool) -> tuple[float, float]:
    """The offset and the exponent that integrating the noise scale out leaves."""
    if as_printed:
        return float(freedom), (freedom + 1) / 2
    return SCALE_PRIOR, (SCALE_PRIOR + freedom) / 2


def noise_scale(terms: Terms, left: Array) -> Array:
    return np.maximum(terms.least_scale, (terms.offset + left) / (2 * terms.exponent))


@dataclass(frozen=True, eq=False)
class Courses:
    """The Gaussian posterior of the time courses' coefficients, given the dipoles."""

    gains: Array  # (dipoles·fields, rank)
    moments: Array  # (dipoles·fields, 3)
    precisions: Array  # (modes, rank)
    covariance: Array  # (modes, dipoles·fields, dipoles·fields): M⁻¹
    mean: Array  # (modes, dipoles·fields)
    residual: Array  # (modes, rank)
    left: Array  # the χ² that the dipoles leave
    scale: Array  # of the noise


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

    def patterns(self, sources: Array) -> Array:
        """(dipoles·fields, rank): the whitened fields."""
        return np.asarray(score_all(self.target, copies(sources, 1), np.zeros(1, int)).gains[0])

    def courses(self, sources: Array, level: int) -> Courses:
        """Level −1 is the noise alone."""
        each = self._courses(copies(sources, 1), np.array([level]))
        return Courses(*(own[0] for own in vars(each).values()))

    def _courses(self, sources: Array, levels: Array) -> Courses:
        """The same for many sets of sources (sets, dipoles). Every array has an axis of sets."""
        terms, found = self.target.terms, score_all(self.target, sources, 0 * levels)
        gains, n_modes = found.gains, len(self.observed)
        precisions = 1 / self.variances.noise[None] if levels[0] < 0 else terms.precisions[levels]
        prior: Array = np.full((len(sources), n_modes, sources.shape[1], self.fields), 1e-30)
        prior[..., 0] = terms.variances[sources["course"]].mT
        prior[:, : terms.across.shape[1], :, 1:] = terms.across[sources["spread"]].mT[..., None]
        prior *= STRENGTH_STEP ** (2 * sources["strength"][:, None, :, None])
        size = gains.shape[1]
        prior = prior.reshape(len(sources), n_modes, size)
        pairs = (gains[:, None] * gains[:, :, None]).reshape(len(gains), size**2, gains.shape[2])
        products = (precisions @ pairs.mT).reshape(*prior.shape, size)
        deviations = np.sqrt(prior[..., None, :] * prior[..., None])
        covariance = deviations * np.linalg.inv(products * deviations + np.eye(size))
        mean = (covariance @ (precisions * self.observed @ gains.mT)[..., None])[..., 0]
        residual = self.observed - mean @ gains
        left = np.sum(precisions * residual**2, axis=(1, 2)) + np.sum(mean**2 / prior, axis=(1, 2))
        scale = noise_scale(terms, left)
        return Courses(gains, found.moments, precisions, covariance, mean, residual, left, scale)

    def draw_courses(self, sources: Array, levels: Array, rng: np.random.Generator) -> Array:
        """(sets, 2, dipoles, 3, times): each moment's mean and one draw of it, in A·m."""
        found = self._courses(sources, levels)
        normal = rng.standard_normal((*found.mean.shape, 1))
        noise = (np.linalg.cholesky(found.covariance) @ normal)[..., 0]
        drawn = found.mean + noise * np.sqrt(found.scale)[:, None, None]
        courses = np.stack([found.mean, drawn], axis=1).mT @ self.modes.basis.T
        shape = sources.shape[1], self.fields
        courses = courses.reshape(len(sources), 2, *shape, len(self.modes.basis))
        return np.asarray(found.moments.reshape(len(sources), 1, *shape, 3).mT @ courses)

    def adopt(self, sources: Array) -> Array:
        """The search's sources are this model's own."""
        return sources

    def active_steps(self, sources: Array) -> Array:
        """(dipoles, 2): the first and the last sample at which each may be active."""
        return np.tile([0, len(self.modes.basis) - 1], (len(sources), 1))
