"""One dipole for each sample (Sekihara 1997, section IV)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import least_squares, unit
from quietfield.base.errors import require_range
from quietfield.base.limits import MAX_TEMPORAL_SAMPLES, require_count
from quietfield.core.estimate import Estimate, Track
from quietfield.core.source import SAME_SOURCE, along_main_axis
from quietfield.core.warning import warn
from quietfield.methods.dipoles.least_squares import best_places, fitted_at
from quietfield.methods.problem import Method, Problem
from quietfield.methods.subspace.signal import count_sources, decompose


@dataclass(frozen=True, kw_only=True)
class MovingDipole(Method):
    """The best single dipole at each sample, in `Result.track`.

    The sources are the distinct places that the track visits, each at its strongest sample.

    Attributes:
        min_gof: Samples whose whitened goodness of fit is lower are not accepted. The paper
            took 0.95, on 37 unwhitened channels; whitened fits of many channels lie far lower.
    """

    name: ClassVar[str] = "moving-dipole"
    counts_courses: ClassVar[bool] = True
    by_sample: ClassVar[bool] = True

    min_gof: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("min_gof", self.min_gof, 0.0, 1.0)

    def solve(self, problem: Problem) -> Estimate:
        rank, n_times = problem.whitened.shape
        require_count(
            n_times,
            10 * MAX_TEMPORAL_SAMPLES,
            "samples for moving-dipole",
            "Shorten the window, or resample.",
        )
        problem.require_count(
            min(n_times, rank // 3), f"the data have rank {rank} and {n_times} samples"
        )
        data = problem.whitened.T
        fits = fitted_at(problem, data, best_places(problem, data))
        positions, vectors, modelled = fits.positions[:, 0], fits.moments[:, 0], fits.parts[:, 0]
        from_noise = fits.covariances[:, 0]
        covariances = from_noise + problem.head_error.covariance(positions)
        explained = np.sum(modelled**2, axis=1)
        gof = explained / np.maximum(np.sum(data**2, axis=1), 1e-300)
        accepted = (gof >= self.min_gof) & (explained > 0)
        track = Track(
            positions, unit(vectors), np.linalg.norm(vectors, axis=1), gof, covariances, accepted
        )
        if not accepted.any():
            warn("no_sample_accepted", min_gof=self.min_gof, best=gof.max())

        eigenvalues = decompose(problem.whitened)[0]
        count = count_sources(problem, eigenvalues, self.test(problem), self.false_alarm_rate)
        best = np.zeros(0, dtype=int)
        for sample in np.flatnonzero(accepted)[np.argsort(-explained[accepted], kind="stable")]:
            if len(best) < count and np.all(
                np.linalg.norm(positions[best] - positions[sample], axis=1) > SAME_SOURCE
            ):
                best = np.append(best, sample)
        sources = []
        if len(best):
            axes, gain = problem.field.at(positions[best])
            moments = least_squares(gain.reshape(-1, rank), problem.whitened).reshape(
                *gain.shape[:2], -1
            )
            found = map(along_main_axis, positions[best], axes, moments, covariances[best])
            sources = [
                replace(s, noise_covariance=c) for s, c in zip(found, from_noise[best], strict=True)
            ]
        if count > 1:
            warn("several_sources_one_dipole")
        return Estimate(sources, eigenvalues=eigenvalues, track=track, modelled=modelled.T)
