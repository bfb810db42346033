"""Universal fourth-order MUSIC (Niijima and Ueno), whose subspace excludes Gaussian noise."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, gram, spectrum
from quietfield.base.errors import InputError, require_choice, require_range
from quietfield.core.details import Details, ResponseTest
from quietfield.core.estimate import Estimate
from quietfield.core.warning import warn
from quietfield.methods.counts import MOST_SOURCES
from quietfield.methods.problem import Method, Problem
from quietfield.methods.subspace.cumulants import contracted, joint_diagonalize, strongest_slices
from quietfield.methods.subspace.music import MusicDetails, scan_subspace

ENOUGH_SAMPLES = 300
SAMPLES_FOR_COMPONENT = 10
SIGNIFICANT_KURTOSIS = 6.0  # standard errors, for a direction that was picked for its kurtosis


@dataclass(frozen=True, kw_only=True)
class UfoMusic(Method):
    """MUSIC on fourth-order cumulants (Niijima and Ueno).

    It needs no noise recording, and cannot detect Gaussian sources.

    Attributes:
        cumulants: `selected` diagonalises several cumulant matrices jointly; `identity` uses the
            single matrix Q(I).
        matrices: The number P of selected matrices. By default as many as there are components.
        components: The data are first reduced to this many principal components, and to no more
            than one for every ten samples.
        threshold: Counts sources as the paper does: the eigenvalues above this share of the largest
            (the paper used 0.01). By default, a component counts if its kurtosis is beyond what
            Gaussian noise would give.
    """

    name: ClassVar[str] = "ufo-music"
    counts_courses: ClassVar[bool] = True
    details_type: ClassVar[type[Details]] = MusicDetails
    needs_noise: ClassVar[bool] = False

    cumulants: str = "selected"
    matrices: int | None = None
    components: int = 40
    threshold: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("cumulants", self.cumulants, ("selected", "identity"))
        require_range("components", self.components, 2, 128)
        if self.matrices is not None:
            require_range("matrices", self.matrices, 1, 2000)
        if self.threshold is not None:
            require_range("threshold", self.threshold, 0.0, 1.0)

    def test(self, problem: Problem) -> ResponseTest | None:
        return problem.response_or_power(self.false_alarm_rate) if self.threshold is None else None

    def solve(self, problem: Problem) -> Estimate:
        samples = problem.whitened_trials().swapaxes(0, 1).reshape(problem.noise.rank, -1)
        (rank, count), samples = samples.shape, samples - samples.mean(axis=1, keepdims=True)
        if count < 8 or not samples.any():
            raise InputError(
                f"ufo-music needs hundreds of samples that vary, and has {count}. Lengthen the "
                "window, or give trials."
            )
        if count * problem.bandwidth < ENOUGH_SAMPLES:
            warn(
                "cumulants_few_samples",
                independent=count * problem.bandwidth,
                needed=ENOUGH_SAMPLES,
            )
        size = min(self.components, rank, max(3, count // SAMPLES_FOR_COMPONENT))
        problem.require_count(size - 1, f"ufo-music works on {size} components")
        # Rotated, but not sphered: each component keeps its strength, as in the paper.
        principal = spectrum(gram(samples))[1][:, :size]
        samples = principal.T @ samples
        eigenvalues, vectors = self.fourth_order(samples)
        if self.threshold is not None:
            found = int(np.sum(eigenvalues > self.threshold * eigenvalues[0]))
        else:
            standing = _non_gaussian(vectors.T @ samples) & (eigenvalues > 1e-6 * eigenvalues[0])
            vectors, found = vectors[:, np.argsort(~standing, kind="stable")], int(standing.sum())
        test, wanted = self.test(problem), problem.n_sources
        if wanted is None and test is not None and not test.significant:
            found = 0
        wanted = min(found, MOST_SOURCES, size - 1) if wanted is None else wanted
        if wanted > found and self.threshold is None:
            warn("components_gaussian", found=found, wanted=wanted)
        if problem.n_sources is None and found > wanted:
            warn("cumulant_components_capped", count=found, most=wanted)
        estimate = scan_subspace(
            problem, principal @ vectors[:, : max(wanted, 1)], wanted, recursive=True
        )
        assert isinstance(estimate.details, MusicDetails)
        details = replace(estimate.details, count=found)
        return replace(estimate, eigenvalues=eigenvalues, details=details)

    def fourth_order(self, samples: Array) -> tuple[Array, Array]:
        """Eigenvalues, largest first, and vectors. RMS values keep signs from cancelling."""
        if self.cumulants == "identity":
            values, vectors = np.linalg.eigh(contracted(samples, np.eye(len(samples))))
            values = np.abs(values)
        else:
            vectors, diagonals = joint_diagonalize(
                strongest_slices(samples, self.matrices or len(samples))
            )
            values = np.sqrt(np.mean(diagonals**2, axis=0))
        order = np.argsort(-values, kind="stable")
        return values[order], vectors[:, order]


def _non_gaussian(courses: Array) -> Array:
    """Which components have a kurtosis beyond that of Gaussian noise with the same autocorrelation.

    The threshold is several standard errors, plus size² / samples, which a direction can reach by
    aiming at a single sample.
    """
    from scipy import fft

    n_times = courses.shape[1]
    squares = courses**2 / np.maximum(np.mean(courses**2, axis=1, keepdims=True), 1e-300)
    lags = fft.irfft(np.abs(fft.rfft(courses, 2 * n_times)) ** 2)[:, : max(2, n_times // 20)]
    memory = 2 * np.sum((lags / np.maximum(lags[:, :1], 1e-300)) ** 4, axis=1) - 1
    independent = n_times / np.maximum(memory, 1)
    bar = SIGNIFICANT_KURTOSIS * np.sqrt(24 / independent) + len(courses) ** 2 / independent
    return np.asarray(np.abs(np.mean(squares**2, axis=1) - 3) > bar)
