"""Cross-validation on blocks of time: each model's settings, and its score."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import parallel_map
from quietfield.noise import temporal as in_time
from quietfield.noise.kronecker import kronecker
from quietfield.noise.model import HeldOut, NoiseModel, log_likelihoods
from quietfield.noise.multi_pair import multi_pair
from quietfield.noise.multi_toeplitz import multi_toeplitz
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import (
    count_samples,
    mean_length,
    memory,
    split,
    split_each,
    tile,
    variance,
)
from quietfield.noise.spatial import (
    Shrinkage,
    Training,
    choose_shrinkage,
    diagonal,
    principal,
    spatial,
    white,
)
from quietfield.noise.toeplitz import toeplitz

SPATIAL = ("white", "diagonal", "spatial")
TEMPORAL: dict[str, Callable[[Iterable[Array], Subspace, int, Shrinkage], NoiseModel]] = {
    "toeplitz": toeplitz,
    "kronecker": kronecker,
    "multi-pair": multi_pair,
    "multi-toeplitz": multi_toeplitz,
}
FOLDS = 4
STAGES = (1, 2, FOLDS)  # the numbers of blocks after which the models are compared
# These are log-likelihoods per value. Most values of a window are at high frequencies, where one
# shared spectrum does well. Sources are at low frequencies, where it does not. So multi-toeplitz
# gets a bonus.
HEAD_START = {"multi-toeplitz": 0.01}
HOPELESS, NEAR = 0.1, 0.01
FEWEST_FOR_ERROR = 8  # windows
TUNING_VALUES, FEWEST_TUNED = 1_200_000, 32  # components × times², and components
CAUTIOUS = Shrinkage(ridge=0.5)
# The values of each setting of `_regularizer`, and the one that the search starts at.
STEPS = {
    "floor": (
        (1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3),
        8,
    ),
    "pooling": ((0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0), 3),
    "reach": ((0.03, 0.1, 0.3, 1.0, 3.0, 30.0), 2),
}


def estimate(
    name: str,
    stretches: Iterable[Array],
    space: Subspace,
    n_times: int,
    shrinkage: Shrinkage,
    like: NoiseModel | None = None,
) -> NoiseModel:
    """One model, with its temporal part not yet regularised. `stretches` is read many times.

    A model that is found by iteration starts from `like`.
    """
    if name in TEMPORAL:
        fit = partial(kronecker, like=like) if name == "kronecker" else TEMPORAL[name]
        model = fit(stretches, space, n_times, shrinkage)
        if model.temporal is None or model.temporal.ndim == 2:
            return model
        lost = in_time.project(model.temporal, _lost_mean(n_times, mean_length(stretches)))
        return replace(model, temporal=model.temporal + lost)
    if name == "spatial":
        return spatial(*principal(stretches, space), shrinkage)
    return (white if name == "white" else diagonal)(variance(stretches), space)


def _lost_mean(n_times: int, length: float) -> Array:
    """Weights (times, 1) on a window, whose sum varies as the removed mean of its stretch did.

    Each stretch has had its mean subtracted. If it is hardly longer than a window, a full
    covariance learns that windows have no mean, and treats the data's mean as a huge signal. The
    slowest cosine replaces that mean, which is exact for white noise.
    """
    cosine = np.cos(np.pi * (np.arange(n_times) + 0.5) / n_times)
    return np.asarray(cosine[:, None] * np.sqrt(2 / n_times / length))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted model. `scores` has the score of each held-out window."""

    scores: Array
    regularization: dict[str, float]
    held_out: tuple[HeldOut, ...]

    @property
    def score(self) -> float:
        return float(self.scores.mean())


class Validation:
    """Scores models on the same held-out windows."""

    def __init__(
        self, stretches: Sequence[Array], space: Subspace, n_times: int, few_trials: bool = False
    ) -> None:
        parts = split_each(stretches, FOLDS, n_times) if few_trials else split(stretches, FOLDS)
        self.space = space
        # Parts that are too short to be independent predict each other, and would choose no
        # shrinkage.
        self.entangled = count_samples(stretches) < 2 * FOLDS * memory(stretches)
        self.n_times = min(n_times, *(max(s.shape[1] for s in part) for part in parts))
        self.training = [
            Training(s for other in parts if other is not part for s in other) for part in parts
        ]
        tiled = (np.concatenate([tile(s, self.n_times) for s in part]) for part in parts)
        lost = _lost_mean(self.n_times, mean_length(stretches))
        self.windows = [w + np.roll(w @ lost, len(w) // 2, axis=0) for w in tiled]
        self._folds: dict[str, dict[int, _Fold]] = {}

    @cached_property
    def shrinkage(self) -> Shrinkage:
        def variances(fold: int) -> tuple[Array, Array]:
            values, rows = principal(self.training[fold], self.space)
            return values, np.mean((rows @ self.windows[fold]) ** 2, axis=(0, 2))

        best = choose_shrinkage(*zip(*parallel_map(variances, range(FOLDS)), strict=True))
        return CAUTIOUS if self.entangled and best.ridge < CAUTIOUS.ridge else best

    def shrinkage_of(self, name: str) -> Shrinkage:
        return Shrinkage() if name in ("white", "diagonal", "toeplitz") else self.shrinkage

    def race(self, names: Sequence[str]) -> tuple[str, dict[str, float]]:
        """The best model, and how far each model is behind it.

        All are fitted for the first block, and only those that could still win for further blocks.
        """
        running, behind = list(names), dict.fromkeys(names, 0.0)
        for count in STAGES:
            if len(running) == 1:
                break
            scores = {name: each.scores for name, each in self.candidates(running, count).items()}
            marks = [scores[name].mean() + HEAD_START.get(name, 0) for name in running]
            leader = running[int(np.nanargmax(marks))]
            for name in [name for name in running if name != leader]:
                gaps = scores[leader] - scores[name]
                start = HEAD_START.get(name, 0) - HEAD_START.get(leader, 0)
                if count == FOLDS or _is_beaten(gaps - start):
                    running.remove(name)
                    behind[name] = float(gaps.mean())
                    del self._folds[name]
        return running[0], behind

    def candidates(
        self, names: Sequence[str], count: int = FOLDS, beside: Sequence[Callable[[], None]] = ()
    ) -> dict[str, Candidate]:
        """Each model, as it does on the first `count` blocks. `beside` share the fits' threads."""
        shrinkages = {name: self.shrinkage_of(name) for name in names}
        folds = {name: self._folds.setdefault(name, {}) for name in names}

        def fit(name: str, fold: int) -> None:
            like = folds[name][0].model if fold and name == "kronecker" else None
            given = self.training[fold], self.space, self.n_times, shrinkages[name], like
            folds[name][fold] = _Fold(estimate(name, *given), self.windows[fold], fold)

        def scored(name: str) -> Candidate:
            return _scored([folds[name][fold] for fold in range(count)])

        if count > 1 and "kronecker" in names and not folds["kronecker"]:
            fit("kronecker", 0)
        order = names[::-1]  # the costly first
        fits = [partial(fit, n, f) for n in order for f in range(count) if f not in folds[n]]
        jobs: list[Callable[[], None]] = [*beside, *fits]
        parallel_map(lambda job: job(), jobs)
        return dict(zip(order, parallel_map(scored, order), strict=True))


def _is_beaten(gaps: Array) -> bool:
    """Whether a model that trails by these amounts in the windows cannot catch up."""
    error = gaps.std() / np.sqrt(len(gaps)) if len(gaps) >= FEWEST_FOR_ERROR else np.inf
    return not gaps.mean() <= min(HOPELESS, NEAR + 3 * error)


class _Fold:
    """A model with its held-out windows.

    The loss is a sum over components. For long windows only a subset of them is used, and each
    block uses a different subset.
    """

    def __init__(self, model: NoiseModel, windows: Array, number: int) -> None:
        self.model, self.windows = model, windows
        self._losses: dict[tuple[float, ...], float] = {}
        if (temporal := model.temporal) is not None:
            size = len(temporal) * temporal.shape[1] ** 2
            step = max(1, min(size // TUNING_VALUES, len(temporal) // FEWEST_TUNED))
            some = slice(number * step // FOLDS, None, step)
            self._temporal, self.white = (
                _regularizer(temporal, some),
                model.whitener[some] @ windows,
            )

    def loss(self, settings: dict[str, float]) -> float:
        if (key := tuple(settings.values())) not in self._losses:
            residual, log_determinant = in_time.whiten(self._temporal(**settings), self.white)
            flat = residual.ravel("K")
            self._losses[key] = flat @ flat + len(residual) * log_determinant
        return self._losses[key]


def _scored(folds: Sequence[_Fold]) -> Candidate:
    settings = _tune(folds)
    held_out = tuple(HeldOut(regularized(fold.model, settings), fold.windows) for fold in folds)
    scores = parallel_map(lambda part: log_likelihoods(part.model, part.windows), held_out)
    return Candidate(np.concatenate(scores), settings, held_out)


def _tune(folds: Sequence[_Fold]) -> dict[str, float]:
    """Move each setting through its values for as long as the held-out likelihood rises."""
    if (temporal := folds[0].model.temporal) is None:
        return {}
    names = ["floor"] if len(temporal) == 1 else list(STEPS)

    def settings(place: tuple[int, ...]) -> dict[str, float]:
        return {name: STEPS[name][0][i] for name, i in zip(names, place, strict=True)}

    @cache
    def loss(place: tuple[int, ...]) -> float:
        return sum(parallel_map(lambda fold: fold.loss(settings(place)), folds))

    best = tuple(STEPS[name][1] for name in names)
    negligible = 2e-4 * sum(fold.white.size for fold in folds)
    for axis in [*range(len(names)), 0]:
        for step in (1, -1):
            while 0 <= best[axis] + step < len(STEPS[names[axis]][0]):
                trial = (*best[:axis], best[axis] + step, *best[axis + 1 :])
                if not loss(trial) < loss(best) - negligible:
                    break
                best = trial
    return settings(best)


def _regularizer(temporal: Array, some: slice = slice(None)) -> Callable[..., Array]:
    """The matrices at any settings. The costly part is kept for as long as `reach` stays."""
    pool, own = lru_cache(1)(partial(in_time.pooled, temporal, of=some)), temporal[some]

    def at(floor: float, pooling: float = 0.0, reach: float = 0.0) -> Array:
        return in_time.regularize(own, floor, pooling, pool(reach) if pooling else own)

    return at


def regularized(model: NoiseModel, settings: dict[str, float]) -> NoiseModel:
    if model.temporal is None:
        return model
    return replace(model, temporal=_regularizer(model.temporal)(**settings))
