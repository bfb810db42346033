"""Windows of pure noise that otherwise match the data, for the null distributions of tests."""

from dataclasses import dataclass, field, replace

import numpy as np

from quietfield.base.arrays import Array, digest
from quietfield.base.compute import parallel_map
from quietfield.core.reuse import reusable
from quietfield.noise.model import HeldOut, NoiseModel, after_baseline, averaged, mixing
from quietfield.noise.samples import tile

MOST_WINDOWS = 200
# The variance of a window's mean in resting EEG, over what its baseline implies.
DRIFT_EXCESS = 1.6


@dataclass(frozen=True, eq=False)
class Null:
    """Windows of noise. Methods store what they measure on them in `cache`, under `key`."""

    parts: tuple[HeldOut, ...] = ()
    origin: str = "none"
    key: str = ""
    cache: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(len(part.windows) for part in self.parts)

    def can_test(self, false_alarm_rate: float) -> bool:
        return (len(self) + 1) * false_alarm_rate >= 1 - 1e-9


def in_axes_of(model: NoiseModel, null: Null) -> Array:
    """The whitened windows (windows, rank, times), in the axes of `model`.

    That model was fitted to the held-out windows too, and would make them look too quiet. So each
    window is whitened by the model that was fitted without it, and then rotated as close as
    possible to those axes.
    """
    whiteners = [model.whitener] * len(null.parts)
    if not all(np.array_equal(part.model.whitener, model.whitener) for part in null.parts):
        whiteners = _turned(model.whitener, [_spatial(part.model) for part in null.parts])
    pairs = zip(whiteners, null.parts, strict=True)
    return np.array([(own @ w).astype(np.float32) for own, part in pairs for w in part.windows])


def _spatial(model: NoiseModel) -> NoiseModel:
    return NoiseModel(model.name, model.whitener, origin=model.origin)


@reusable
def _turned(whitener: Array, models: list[NoiseModel]) -> list[Array]:
    """The models' whiteners, each after the rotation that brings it nearest to `whitener`."""

    def turned(model: NoiseModel) -> Array:
        left, _, right = np.linalg.svd(whitener @ mixing(model), full_matrices=False)
        return np.asarray(left @ right @ model.whitener)

    return parallel_map(turned, models)


def held_out(model: NoiseModel, nave: float, n_times: int, n_baseline: int) -> Null:
    """The model's own held-out noise, for an average of `nave` trials.

    The mean of another window stands in for the error of the baseline's mean.
    """
    parts = []
    for part in averaged(model, nave).held_out:
        windows = np.concatenate([tile(window, n_times) for window in part.windows])
        windows = windows[:: -(-len(windows) * len(model.held_out) // MOST_WINDOWS) or 1]
        if n_baseline and len(windows) > 1:
            used = min(n_baseline, n_times)
            means = np.roll(
                windows[..., :used].mean(axis=2, keepdims=True), len(windows) // 2, axis=0
            )
            windows = windows - means * np.sqrt(used / n_baseline)
        if len(windows):
            parts.append(HeldOut(after_baseline(part.model, n_baseline), windows))
    key = f"{digest(model.whitener)[:16]} {model.origin.sfreq} {n_times} {n_baseline}"
    return Null(tuple(parts), "held-out noise", key, model.calibrations)


def like_an_average(null: Null, count: int, seed: int) -> Null:
    """Each window becomes a sum of `count` windows with random signs, at the same level.

    They come from consecutive shares of the windows, as one from each trial would. Single
    windows vary far more in size than their averages do. Their means grow by `DRIFT_EXCESS`, since
    the data lie outside the baseline.
    """
    rng, parts = np.random.default_rng([seed, 9]), []
    for part in null.parts:
        size = len(part.windows)
        shares = np.array_split(np.arange(size), min(count, size))
        signs = rng.choice([-1, 1], (len(shares), size, 1, 1))
        chosen = [rng.choice(share, size) for share in shares]
        sums = sum(sign * part.windows[own] for sign, own in zip(signs, chosen, strict=True))
        windows = np.asarray(sums) / np.sqrt(len(shares))
        windows += (np.sqrt(DRIFT_EXCESS) - 1) * windows.mean(axis=2, keepdims=True)
        parts.append(HeldOut(part.model, windows))
    return replace(null, parts=tuple(parts), key=f"{null.key} {count} {seed}")


def baseline_windows(baseline: Array, model: NoiseModel, n_times: int) -> Null:
    windows = tile(baseline, n_times)[-MOST_WINDOWS:]
    return Null((HeldOut(model, windows),), "the baseline") if windows.any() else Null()
