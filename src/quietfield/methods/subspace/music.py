"""Noise-covariance MUSIC (Sekihara 1997), and its recursive forms RAP and TRAP."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, gram, least_squares, span
from quietfield.base.errors import require_range
from quietfield.base.records import SPARSE
from quietfield.core.details import Details
from quietfield.core.estimate import Estimate, SourceMap
from quietfield.core.source import Source, signed
from quietfield.core.warning import warn
from quietfield.methods.problem import Method, Problem
from quietfield.methods.refine import refined_peaks
from quietfield.methods.subspace.signal import correlation, count_sources, decompose

POOR_FIT = 0.5  # squared subspace correlation


@dataclass(frozen=True, kw_only=True)
class MusicDetails(Details):
    """How well each source fits the signal subspace. `count` is ufo-music's uncapped count."""

    subspace_size: int
    squared_correlations: list[float]
    count: int | None = field(default=None, metadata=SPARSE)


def localizer(squared_correlation: Array) -> Array:
    """Eq. 9. On whitened data it is eq. 4, and λmin is one minus the squared correlation."""
    return np.asarray(1 / np.maximum(1 - squared_correlation, 1e-14))


def fit_at(problem: Problem, signal: Array, found: Array, points: Array) -> tuple[Array, Array]:
    """Squared correlations with `signal` once `found` is projected out, and orientations."""
    axes, gain = problem.field.at(points)
    fit, directions = correlation(gain @ signal, gram(gain), gain @ found)
    return fit, np.einsum("pk,pkx->px", directions, axes)


def _misfit(problem: Problem, signal: Array, found: Array, points: Array) -> Array:
    return np.asarray(1 - fit_at(problem, signal, found, points)[0])


def scan_subspace(
    problem: Problem, signal: Array, count: int, recursive: bool, truncate: bool = False
) -> Estimate:
    """The map for the orthonormal columns `signal`, and `count` sources from it.

    Recursion projects each source's field out before the next is sought (RAP: Mosher and
    Leahy 1999). Truncation drops one dimension each time too (TRAP: Mäkelä et al. 2018).
    """
    # The one pass that whitens the whole lead field. Later ones need a few projections only.
    kept = problem.field.scan(problem.grid, lambda _, g: np.concatenate([gram(g), g @ signal], 2))
    k = kept.shape[1]
    total, on_signal = np.ascontiguousarray(kept[..., :k]), kept[..., k:]
    fit = correlation(on_signal, total)[0]
    source_map = SourceMap("MUSIC localizer", problem.grid, localizer(fit))

    positions, orientations, fits = np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0)
    rest, found = signal, signal[:, :0]
    for done in range(count if recursive else min(count, 1)):
        if done:
            found = span(problem.field.patterns(positions, orientations).T)
            left, values, _ = np.linalg.svd(
                signal - found @ (found.T @ signal), full_matrices=False
            )
            rest = left[:, : signal.shape[1] - done] if truncate else left[:, values > 1e-3]
            gain = problem.field.through(np.hstack([rest, found]).T).scan(
                problem.grid, lambda _, g: g
            )
            fit = correlation(gain[..., : rest.shape[1]], total, gain[..., rest.shape[1] :])[0]
        cost = partial(_misfit, problem, rest, found)
        new = refined_peaks(problem, fit, 1 if recursive else count, cost, spare=2)
        quality, directions = fit_at(problem, rest, found, new)
        positions, orientations = np.vstack([positions, new]), np.vstack([orientations, directions])
        fits = np.append(fits, quality)

    if len(positions) < count:
        warn("too_few_peaks", found=len(positions), wanted=count)
    if np.any(fits < POOR_FIT):
        warn("subspace_fits_poorly", count=np.sum(fits < POOR_FIT), squared_correlation=fits.min())
    details = MusicDetails(subspace_size=signal.shape[1], squared_correlations=fits.tolist())
    return Estimate(fixed_dipoles(problem, positions, orientations), source_map, details=details)


def fixed_dipoles(problem: Problem, positions: Array, orientations: Array) -> list[Source]:
    """Sources with the time courses that jointly fit the whitened data best."""
    if not len(positions):
        return []
    moments = least_squares(problem.field.patterns(positions, orientations), problem.whitened)
    return [signed(*each) for each in zip(positions, orientations, moments, strict=True)]


@dataclass(frozen=True)
class Music(Method):
    """MUSIC with a noise covariance (Sekihara 1997). The sources are the map's highest peaks.

    Attributes:
        subspace: The dimension of the signal subspace, if it should be larger than the number of
            sources. A value that is too large does little harm.
    """

    name: ClassVar[str] = "music"
    counts_courses: ClassVar[bool] = True
    details_type: ClassVar[type[Details]] = MusicDetails
    _recursive: ClassVar[bool] = False
    _truncate: ClassVar[bool] = False

    subspace: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subspace is not None:
            require_range("subspace", self.subspace, 1)

    def solve(self, problem: Problem) -> Estimate:
        rank, n_times = problem.whitened.shape
        most = min(rank - 1, n_times)
        problem.require_count(most, f"the data have rank {rank} and {n_times} samples")
        require_range("subspace", self.subspace or 1, 1, most)
        eigenvalues, vectors = decompose(problem.whitened)
        count = count_sources(problem, eigenvalues, self.test(problem), self.false_alarm_rate)
        signal = np.ascontiguousarray(vectors[:, : max(count, self.subspace or 1)])
        estimate = scan_subspace(problem, signal, count, self._recursive, self._truncate)
        return replace(estimate, eigenvalues=eigenvalues)


@dataclass(frozen=True)
class RapMusic(Music):
    """RAP-MUSIC, which projects each source out before the next search, to avoid side peaks."""

    name: ClassVar[str] = "rap-music"
    _recursive: ClassVar[bool] = True


@dataclass(frozen=True)
class TrapMusic(RapMusic):
    """TRAP-MUSIC: RAP-MUSIC that also drops one dimension of the subspace for each source."""

    name: ClassVar[str] = "trap-music"
    _truncate: ClassVar[bool] = True
