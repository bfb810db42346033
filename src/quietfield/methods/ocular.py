"""Detects eye artefacts: patterns that the eyes explain better than a dipole in the brain.

Under each explanation, a pattern is a Gaussian field of unknown size, with covariance GᵀG + e²·E. G
is the lead field of one kind of eye movement at one candidate position of the eyes, or of one
dipole in the brain. E is the error of either model, and e is its relative size. The evidence is the
density of the pattern's direction, averaged over G and e. The brain's e may be large, because a
response need not be one dipole. A dipole's evidence also includes the prior density of the moment
that it would need.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array, complement, gram, span, strongest, unit
from quietfield.base.compute import blocks, parallel_map
from quietfield.core.reuse import reusable
from quietfield.head.grid import thin
from quietfield.head.model import BLOCK_POINTS, Field
from quietfield.model.prior import MOMENT_SPREAD, USUAL_MOMENT

# Each movement's weights on the eyes' model patterns: sideways, forward, upward and opposed.
MOVEMENTS = (
    (0.05, 0.1, 1.0, 0.05),  # a vertical movement
    (0.1, 0.4, 1.0, 0.2),  # a blink
    (0.1, 1.0, 1.0, 1.0),  # a blink that differs much from the model
    (1.0, 0.2, 0.3, 0.1),  # a sideways movement
)
EYE_ERRORS = (0.025, 0.05, 0.1, 0.2, 0.4)
BRAIN_ERRORS = (*EYE_ERRORS, 0.8, 1.6)
# Shares of the error's power: white on all sensors, and white in proportion to the eyes' field,
# where a small shift of a sensor or a source matters most. The rest is smooth. The skull smooths
# the EEG's error, and not the MEG's.
WHITE_EEG, WHITE_MEG, FRONTAL = 0.07, 0.3, 0.3
EYE_SIZES = 0.15  # the density of the log size of the eyes' field, which spans a factor of 1000
PRIOR_LOG_ODDS = -4.5  # about 1 to 100, because a pattern attributed to the eyes is removed
CHOICE = 3.0  # the penalty in log odds for each further component in a mixture
# A mixture is chosen to resemble the eyes, and may come from neither eyes nor brain, like the
# heart's field. So the eyes must also explain this share of its power.
LEAST_EXPLAINED = 0.85
STANDS_OUT = 10.0  # times the noise's power
MOST_PATTERNS = 3
FEWEST_LEFT = 2  # dimensions that must remain; with only one, all fields look the same
SPACING = 0.008
FEW_POINTS = 500  # of those, for the pattern of the error and for a first bound on the evidence


@dataclass(frozen=True, eq=False)
class Judge:
    """Tells the eyes' patterns from the brain's.

    Everything is projected by `rows` (components, channels), which give all sensors equal weight.
    `eyes` is (candidate positions, patterns, channels). `kinds` has each pattern's column in
    `MOVEMENTS`. `brain` is the lead field on the channels.
    """

    rows: Array
    eyes: Array
    brain: Field
    grid: Array
    kinds: Array
    has_meg: bool

    @cached_property
    def _eyes(self) -> Array:
        """(choices, patterns, components), each of length 1."""
        return unit(self.eyes @ self.rows.T)

    @cached_property
    def _points(self) -> Array:
        return np.asarray(self.grid[thin(self.grid, SPACING)])

    @cached_property
    def _field(self) -> Field:
        return self.brain.through(self.rows).for_scan(self._points)

    @cached_property
    def _few(self) -> tuple[Array, "_Dipoles"]:
        """The whitener of the models' error, and a spread of the brain's dipoles."""
        some = self._points[:: len(self._points) // FEW_POINTS + 1]
        return _with_error(self._field, some, self.rows, self._eyes, self.has_meg)

    @cached_property
    def _all(self) -> "_Dipoles":
        def block(part: slice) -> _Dipoles:
            return _Dipoles.of(self._field.at(self._points[part])[1], whitener)

        whitener = self._few[0]
        parts = parallel_map(block, blocks(len(self._points), BLOCK_POINTS))
        return _Dipoles(*map(np.concatenate, zip(*parts, strict=True)))

    def log_odds(self, patterns: Array, peak: float | None = None) -> Array:
        """Of the eyes against the brain, for each of the patterns (n, components).

        `peak` is the largest length that the pattern has in the data, if that is known.
        """
        return self._log_odds(patterns, peak, self._all)

    def _log_odds(self, patterns: Array, peak: float | None, dipoles: "_Dipoles") -> Array:
        """If `dipoles` are only some, the others add no evidence, and this is an upper bound."""
        from scipy.special import logsumexp

        whitener = self._few[0]
        seen = unit(patterns) @ whitener
        weights = np.array(MOVEMENTS)[:, self.kinds, None]
        movements = _unit_power(np.concatenate(self._eyes[:, None] * weights))
        eyes = _log_densities(seen, movements @ whitener, EYE_ERRORS)
        brain = _log_densities(seen, dipoles.whitened, BRAIN_ERRORS)
        if peak is not None:
            size = np.log(peak / USUAL_MOMENT / np.maximum(dipoles.sizes, 1e-300)) / MOMENT_SPREAD
            brain += np.log((2 + size**2) ** -1.5 / MOMENT_SPREAD / EYE_SIZES)[:, None]
        of_eyes = logsumexp(eyes, (0, 1), 1 / eyes[..., 0].size)
        of_brain = logsumexp(brain, (0, 1), 1 / len(BRAIN_ERRORS) / len(self._points))
        return np.asarray(of_eyes - of_brain + PRIOR_LOG_ODDS)

    def are_eyes(self, patterns: Array) -> Array:
        return self.log_odds(patterns) > 0

    def is_sideways(self, pattern: Array) -> bool:
        return bool(abs(unit(self.rows @ self.eyes[0, 0]) @ unit(pattern)) > 0.7)

    def find(self, around: Array, window: Array, noise: Array) -> Array:
        """The eyes' patterns (patterns, components), as measured, because no model is exact.

        They are searched for among the strong components of the samples `around` the `window`, both
        given on the channels. A brain source that is mixed into a component keeps its own field,
        but loses the part of its time course that resembles the eyes'. `noise` is the covariance in
        the components.
        """
        data = self.rows @ around
        values, axes = strongest(gram(data), MOST_PATTERNS)
        axes = axes[:, values > 0.05**2 * values[0]]
        power = np.mean((axes.T @ self.rows @ window) ** 2, axis=1)
        axes = axes[:, power > STANDS_OUT * np.sum(axes * (noise @ axes), axis=0)]
        found, rest, judge = np.zeros((0, len(data))), np.eye(len(data)), self
        while axes.shape[1] and rest.shape[1] > FEWEST_LEFT:
            best = judge._among(rest.T @ axes, rest.T @ data)
            if best is None:
                break
            found = np.vstack([found, rest @ best])
            axes = axes @ complement(axes.T @ found[-1:].T)
            # Project the found patterns out of the lead field too, so that what remains of a brain
            # source still matches a dipole.
            rest = complement(found.T)
            judge = replace(self, rows=rest.T @ self.rows)
        return found

    def _among(self, axes: Array, data: Array) -> Array | None:
        """The first of the components `axes` if it is the eyes', or else a mixture that is."""
        tried = [(axes[:, 0], 0.0)]  # the strongest is measured best
        if (others := axes.shape[1] - 1) > 0:
            fits = [np.linalg.svd(axes.T @ span(own.T, 1e-3)) for own in self._eyes]
            nearest = max(fits, key=lambda fit: fit.S[0])
            if nearest.S[0] ** 2 > LEAST_EXPLAINED:
                tried.append((axes @ nearest.U[:, 0], CHOICE * others))
        for pattern, cost in tried:
            given = pattern[None], np.abs(pattern @ data).max()
            # A few dipoles nearly always show that a brain response is none of the eyes'.
            if self._log_odds(*given, self._few[1])[0] > cost and self.log_odds(*given)[0] > cost:
                return np.asarray(pattern)
        return None


class _Dipoles(NamedTuple):
    """Lead fields of unit power, `whitened` for the models' error, and their `sizes` before."""

    whitened: Array  # (points, directions, components)
    sizes: Array

    @classmethod
    def of(cls, gain: Array, whitener: Array) -> "_Dipoles":
        sizes = np.linalg.norm(gain, axis=(1, 2)) / np.sqrt(gain.shape[1])
        whitened = _unit_power(gain).reshape(-1, len(whitener)) @ whitener  # as one product
        return cls(whitened.reshape(gain.shape), sizes)


@reusable
def _with_error(
    field: Field, points: Array, rows: Array, eyes: Array, has_meg: bool
) -> tuple[Array, _Dipoles]:
    """A root of the inverse of the error's covariance E, and the dipoles at `points`."""
    from scipy.linalg import solve_triangular

    rank, gain, sensors = len(rows), field.at(points)[1], unit(rows.T)
    sizes = np.linalg.norm(eyes.reshape(-1, rank) @ sensors.T, axis=0)
    parts = gram(_unit_power(gain).reshape(-1, rank).T), np.eye(rank), gram(sensors.T * sizes)
    white = WHITE_MEG if has_meg else WHITE_EEG
    shares = 1 - white - FRONTAL, white, FRONTAL
    error = np.tensordot(shares, [part / np.trace(part) for part in parts], axes=1)
    whitener = solve_triangular(np.linalg.cholesky(error), np.eye(rank), lower=True).T
    return whitener, _Dipoles.of(gain, whitener)


def _unit_power(gains: Array) -> Array:
    return unit(gains.reshape(len(gains), -1)).reshape(gains.shape)


def _log_densities(patterns: Array, gains: Array, errors: tuple[float, ...]) -> Array:
    """(errors, places, patterns): the log density of a pattern's direction, up to a constant.

    With a covariance C in r dimensions it is −(log |C| + r·log yᵀC⁻¹y) / 2. Here C is GᵀG + e²·I,
    for `gains` G (places, directions, r), and the factor e² cancels.
    """
    powers, axes = np.linalg.eigh(gram(gains))
    along = (axes.mT @ (gains @ patterns.T)) ** 2
    variances = np.square(errors)[:, None, None]
    left = np.sum(patterns**2, axis=1) - np.sum(along / (powers + variances)[..., None], axis=2)
    volumes = np.log1p(powers / variances).sum(axis=2, keepdims=True)
    return np.asarray(-(volumes + patterns.shape[1] * np.log(left)) / 2)
