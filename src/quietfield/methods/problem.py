"""`Problem`, which is everything that a method is given, and `Method`, the methods' base class."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, require_range
from quietfield.base.limits import require_memory
from quietfield.core.details import Details, ResponseTest
from quietfield.core.estimate import Estimate
from quietfield.core.site import Site
from quietfield.head.cortex import Cortex
from quietfield.head.error import HeadError
from quietfield.head.expected import Anatomy
from quietfield.head.grid import thin, typical_spacing
from quietfield.head.model import Field, HeadModel
from quietfield.inference.response import SCAN_SPACING, Detector, power_p_value
from quietfield.methods.spectra import CrossSpectra, Stretches, cross_spectra
from quietfield.noise import trials as permuting
from quietfield.noise.completion import with_memory
from quietfield.noise.maxima import FALSE_ALARM_RATE
from quietfield.noise.model import NoiseModel
from quietfield.noise.null import Null, in_axes_of, like_an_average
from quietfield.noise.trials import Permutations, Trials, permuted_labels, sign_flips

COARSE_SPACING = 0.01
MOST_COMPARED = 100  # trials whose power is compared with the noise's


@dataclass(frozen=True, eq=False)
class Problem:
    """An inverse problem: the data, the noise in them, and the head model.

    Attributes:
        data: (channels, times).
        trials: Single trials that average to `data`, if there are any. In a contrast they are
            differences between trials of the two `conditions`.
        bandwidth: The low-pass frequency divided by the Nyquist frequency.
        stretches: Unaveraged samples of the data, and of what their rhythms are compared with.
        excess: The baseline's power relative to that of `noise`, if it is clearly larger.
        quiet: Samples (channels, times) that are mostly noise.
        anatomy: Loads the anatomical prior on the sources' positions.
        cortex: The cortex whose used nodes are the `grid`, if any.
        loose: The default variance of tangential currents relative to normal ones on that cortex.
            None if orientations are free, as in a volume.
        lag: If `quiet` is the baseline, the time from it to the window, divided by its length.
        eyes: The eyes' fields (patterns, channels), if they are known.
        tested: Replaces the problem's own test, if the data were selected in a way that this test
            cannot allow for.
        permutations: Gives a number of draws for that test, if not all trials are exchangeable.
        sites: Given positions in the head frame, with mirror images already added.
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
    lag: float | None = None
    eyes: Array | None = None
    tested: ResponseTest | None = None
    permutations: Permutations | None = None
    sites: tuple[Site, ...] = ()
    _tests: dict[float, ResponseTest] = dataclasses.field(default_factory=dict, init=False)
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
        """The best available windows of pure noise: made from the trials, if there are enough."""
        drawn = None
        if self.conditions is not None:
            drawn = permuted_labels(*self.conditions, self.noise, self.seed)
        elif self.trials is not None:
            drawn = sign_flips(self.trials, self.noise, self.seed)
        return drawn or self.recorded

    @cached_property
    def recorded(self) -> Null:
        """The held-out noise, averaged as the trials are if they are too few to permute."""
        if self.trials is None or len(self.trials) >= permuting.FEWEST_TRIALS:
            return self.held_out
        return like_an_average(self.held_out, len(self.trials), self.seed)

    def response(self, false_alarm_rate: float = FALSE_ALARM_RATE) -> ResponseTest | None:
        """The test of whether the average holds a response; None if no noise was measured."""
        if self.tested is not None:
            return replace(self.tested, false_alarm_rate=false_alarm_rate)
        if false_alarm_rate not in self._tests and (test := self._test(false_alarm_rate)):
            self._tests[false_alarm_rate] = test
        return self._tests.get(false_alarm_rate)

    def response_or_power(self, false_alarm_rate: float = FALSE_ALARM_RATE) -> ResponseTest | None:
        """The test for methods that use single trials: an evoked response, or a rise in power.

        Each of the two gets half of the false-alarm rate.
        """
        test = self.response(false_alarm_rate)
        if test is None or self.tested is not None or self.power_p_value is None:
            return test
        return replace(test, p_value=min(1, 2 * test.p_value, 2 * self.power_p_value), exact=False)

    @cached_property
    def whitened_held_out(self) -> Array:
        """(windows, rank, times): the held-out noise, in the axes of the data's whitener."""
        return in_axes_of(self.noise, self.held_out)

    @cached_property
    def power_p_value(self) -> float | None:
        """The p-value of the trials' power against that of held-out noise, if both exist."""
        if self.trials is None or self.conditions is not None or not len(self.held_out):
            return None
        count = len(self.trials)
        some = np.linspace(0, count - 1, min(count, MOST_COMPARED)).astype(int).tolist()
        whitener = self.noise.whitener / np.sqrt(count)
        trials = np.array([(whitener @ self.trials[index]).astype(np.float32) for index in some])
        return power_p_value(trials, self.whitened_held_out, self.seed)

    def _test(self, rate: float) -> ResponseTest | None:
        """Test by permutation if possible, else against recorded noise, else against its model."""
        points = self.grid[thin(self.grid, SCAN_SPACING)]
        detector = Detector(self.head, points, self.noise, rate, self.eyes)
        draws = min(detector.draws, 2 * permuting.MOST_DRAWN_VALUES // self.data.size)
        if (permuted := self._permutations(draws)) is not None:
            trials, weights, origin = permuted
            # Negating all weights changes no statistic, so such pairs count as one permutation.
            different = len(np.unique(weights * np.sign(weights[:, :1]), axis=0))
            # A test with few permutations has low power, so prefer long baselines to it.
            if different * rate >= (2.5 if self.held_out.can_test(rate) else 1):
                return detector.by_permutation(trials, weights, origin)
        if self.held_out.can_test(rate):
            return detector.against_noise(self.data, self.recorded)
        if self.noise.guessed:
            return None
        n_times, is_unfit = len(self.times), self.noise.temporal is None or self.excess > 1
        if is_unfit and self.quiet is not None and self.lag is not None:
            detector = detector.with_baseline(self.quiet, n_times, self.lag)
        elif self.quiet is not None:
            noise = with_memory(self.noise, Null(), self.quiet, n_times)[0]
            detector = replace(detector, noise=noise)
        return detector.against_model(self.data, self.seed)

    def _permutations(self, draws: int) -> tuple[Trials, Array, str] | None:
        """Whole trials, and the weights that make the data and each permutation from them."""
        if self.permutations is not None:
            return self.permutations(draws)
        if self.conditions is not None:
            first, second = self.conditions
            both = permuting.chained(first, second)
            mean = both.mean()
            weights = permuting.dealt_labels(len(first), len(second), draws, self.seed)
            return both.map(lambda trial: trial - mean), weights, "trials with permuted labels"
        if self.trials is None:
            return None
        trials = Trials(len(self.trials), self.trials.__getitem__)
        return trials, permuting.flipped_signs(len(trials), draws, self.seed), "sign-flipped trials"

    def whitened_trials(self, times: slice = slice(None)) -> Array:
        """Trials (count, rank, times) with unit noise. An average alone counts as one trial."""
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


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The base class of all methods. An instance holds a method's options.

    Attributes:
        false_alarm_rate: The chance that noise alone gives a reported source, from 0.001 to 0.5. It
            also sets the method's thresholds. Every method takes it.
    """

    name: ClassVar[str]
    details_type: ClassVar[type[Details]] = Details  # the record that its estimates carry
    counts_courses: ClassVar[bool] = False  # it counts independent time courses, not positions
    temporal: ClassVar[bool] = False  # whether it uses the noise model's temporal part
    needs_noise: ClassVar[bool] = True
    on_average: ClassVar[bool] = True  # if not, it uses only the problem's `stretches`
    takes_sites: ClassVar[bool] = False
    # It gives an answer for each sample, so it allows no decimation.
    by_sample: ClassVar[bool] = False

    false_alarm_rate: float = FALSE_ALARM_RATE

    def __post_init__(self) -> None:
        require_range("false_alarm_rate", self.false_alarm_rate, 0.001, 0.5)

    def _precompile(self, in_sphere: bool) -> None:  # noqa: B027
        """Start to compile, on another core, a kernel that is needed late in the run."""

    def test(self, problem: Problem) -> ResponseTest | None:
        """The test that decides whether the method reports any source."""
        return problem.response(self.false_alarm_rate)

    @abstractmethod
    def solve(self, problem: Problem) -> Estimate: ...
