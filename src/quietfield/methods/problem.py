"""All that a method is given, and what makes a method."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.base.limits import require_memory
from quietfield.core.details import Details
from quietfield.core.estimate import Estimate
from quietfield.head.cortex import Cortex
from quietfield.head.error import HeadError
from quietfield.head.expected import Anatomy
from quietfield.head.grid import thin, typical_spacing
from quietfield.head.model import Field, HeadModel
from quietfield.methods.spectra import CrossSpectra, Stretches, cross_spectra
from quietfield.noise.model import NoiseModel
from quietfield.noise.null import Null
from quietfield.noise.trials import Trials, permuted_labels, sign_flips

COARSE_SPACING = 0.01


@dataclass(frozen=True, eq=False)
class Problem:
    """`data` is (channels, times), and `noise` is the noise in it.

    `trials`, if there are any, average to `data`; in a contrast they are differences of trials
    of the two `conditions`. `stretches` are unaveraged samples of the data and of what their
    rhythms are compared with. `bandwidth` is the low-pass frequency over the Nyquist frequency.
    `excess` is the baseline's power over that of `noise`, if it is clearly more. `quiet` are
    samples (channels, times) that are mostly noise. `anatomy` loads where sources are expected.
    The `grid` may be the used nodes of a `cortex`. `loose` is then the usual variance of a current
    along it, over that across it; it is None if orientations are to be taken as in a volume.
    """

    data: Array
    times: Array
    head: HeadModel
    noise: NoiseModel
    grid: Array
    n_sources: int | None = None
    seed: int = 0
    trials: Trials | Array | None = None
    held_out: Null = dataclasses.field(default_factory=Null)
    bandwidth: float = 1.0
    head_error: HeadError = dataclasses.field(default_factory=HeadError)
    conditions: tuple[Trials, Trials] | None = None
    stretches: tuple[Stretches, Stretches | None] | None = None
    excess: float = 1.0
    quiet: Array | None = None
    anatomy: Callable[[], Anatomy | None] = lambda: None
    cortex: Cortex | None = None
    loose: float | None = None
    _spectra: dict[tuple[float, float], CrossSpectra] = dataclasses.field(
        default_factory=dict, init=False
    )

    @cached_property
    def field(self) -> Field:
        """The spatially whitened lead field."""
        return Field.of(self.head, self.noise.whitener)

    @cached_property
    def whitened(self) -> Array:
        """(rank, times): the spatially whitened data."""
        return np.asarray(self.noise.whitener @ self.data)

    @cached_property
    def spacing(self) -> float:
        return typical_spacing(self.grid)

    @cached_property
    def coarse(self) -> Array:
        """The indices of the grid's points that suffice for a search or a scan of noise."""
        if self.spacing > 0.9 * COARSE_SPACING:
            return np.arange(len(self.grid))
        return thin(self.grid, COARSE_SPACING)

    @cached_property
    def null(self) -> Null:
        """The best windows of noise alone: from the trials if there are enough."""
        drawn = None
        if self.conditions is not None:
            drawn = permuted_labels(*self.conditions, self.noise, self.seed)
        elif self.trials is not None:
            drawn = sign_flips(self.trials, self.noise, self.seed)
        return drawn or self.held_out

    def whitened_trials(self, times: slice = slice(None)) -> Array:
        """(count, rank, times), each with unit noise. An average alone is its one trial."""
        if self.trials is None:
            return self.whitened[None, :, times]
        rank, n_times = self.whitened[:, times].shape
        require_memory(  # the epochs, this copy and the method's own
            3 * rank * len(self.trials) * n_times, "The single trials", "Shorten the window."
        )
        joined = np.empty((rank, len(self.trials), n_times))
        for index, trial in enumerate(self.trials):
            joined[:, index] = self.noise.whitener @ trial[:, times] / np.sqrt(len(self.trials))
        return joined.swapaxes(0, 1)

    @cached_property
    def trial_moments(self) -> tuple[Array, Array, int]:
        """The mean of x and of x·xᵀ over all samples of `whitened_trials`, and their number."""
        trials = [self.data] if self.trials is None else self.trials
        products, count = sum(trial @ trial.T for trial in trials), len(trials) * len(self.times)
        whitener = self.noise.whitener / np.sqrt(len(trials))
        return whitener @ self.data.mean(axis=1), whitener @ products @ whitener.T / count, count

    def unaveraged(self) -> tuple[Stretches, Stretches | None]:
        if self.stretches is None:
            raise InputError(
                "A rhythm cancels in an average, so this method needs single trials. Give epochs "
                "or a continuous recording."
            )
        return self.stretches

    def cross_spectra(self, band: tuple[float, float]) -> CrossSpectra:
        if band not in self._spectra:
            self._spectra[band] = cross_spectra(
                *self.unaveraged(), band, self.noise, self.bandwidth, self.seed
            )
        return self._spectra[band]

    def require_count(self, most: int, because: str) -> None:
        if self.n_sources is not None and self.n_sources > most:
            raise InputError(
                f"{self.n_sources} sources were asked for, but the maximum is {most}: {because}. "
                "Ask for fewer, or give more samples or channels."
            )


class Method(ABC):
    """A frozen dataclass of options that turns a problem into an estimate."""

    name: ClassVar[str]
    details_type: ClassVar[type[Details]] = Details  # the record that its estimates carry
    counts_courses: ClassVar[bool] = False  # its count is of independent time courses, not places
    temporal: ClassVar[bool] = False  # whether it uses the noise model's temporal part
    needs_noise: ClassVar[bool] = True
    on_average: ClassVar[bool] = True  # if not, it reads the problem's stretches alone
    by_sample: ClassVar[bool] = False  # its answer is for each sample, so none may be skipped

    @abstractmethod
    def solve(self, problem: Problem) -> Estimate: ...
