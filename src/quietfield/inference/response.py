"""The one test of whether a window holds a response.

The window is whitened and written as cosines in time. Six statistics describe it:

- the most that one dipole explains of the slowest 1, 3, 6 and 14 cosines;
- the slow power on the sensors, for a response that is widespread, like the background;
- the power of the window's strongest component, which sees any waveform and any field.

The same are computed for draws of noise alone. Each is ranked among the data and the draws
together, and the test compares the best of the six ranks. So it is one test, and it is exact
wherever the draws are exchangeable with the data.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from math import comb
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, spectrum, strongest, weighted_grams
from quietfield.base.compute import blocks, parallel_map
from quietfield.core.details import ResponseTest
from quietfield.core.reuse import reusable
from quietfield.head.model import HeadModel, background, quick
from quietfield.model.modes import STOP_BAND
from quietfield.noise.model import HeldOut, NoiseModel, on_sensors, sensor_scales
from quietfield.noise.null import DRIFT_EXCESS, Null
from quietfield.noise.samples import covariance
from quietfield.noise.short import from_baseline
from quietfield.noise.temporal import cosine_variances
from quietfield.noise.trials import Trials, dealt_labels, weighted_sums

SCAN_SPACING = 0.015  # metres
SLOWEST = (1, 3, 6, 14)  # numbers of cosines
# The trials' own covariance weighs as much as the noise model's at so many trials for each
# whitened component.
TRIALS_PER_COMPONENT = 3.0
# What a noise model from a short baseline cannot show. Both were set on resting EEG.
LEVEL_SPREAD = 0.55  # the deviation of the log ratio of the background's power to the model's
EYES_POWER = 10.0  # of blinks and eye movements, over that of all the modelled noise
LEVELS_PER_SCAN = 4
ROUNDING = 1e-6  # the share of a field's power that single precision cannot tell from nothing
POWER_DRAWS = 399
POWER_DIRECTIONS = 5
LEAST_RISE = 2.0  # noise is cleared of artefacts and trials are not, so a smaller rise is no sign


@dataclass(frozen=True, eq=False)
class Detector:
    """Tests windows (channels, times), whose noise is `noise`, with dipoles at `points`.

    The eyes may have been still in the baseline, and blinks are left out of recorded noise. So
    unless the trials are permuted, the fields `eyes` (patterns, channels) count as noise.
    """

    head: HeadModel
    points: Array
    noise: NoiseModel
    false_alarm_rate: float
    eyes: Array | None = None

    @property
    def draws(self) -> int:
        """Enough for ten of them to lie beyond the threshold."""
        return int(np.clip(10 / self.false_alarm_rate, 200, 2000)) - 1

    def by_permutation(self, trials: Trials, weights: Array, origin: str) -> ResponseTest:
        """`weights` (1 + draws, trials) make the data and each draw from the trials.

        The statistics are studentised by the trials' second moments, which no draw changes.
        """
        rank, n_times = self.noise.rank, trials[0].shape[1]
        slow = np.empty((len(trials), rank, min(n_times, SLOWEST[-1])), np.float32)
        power = np.zeros((rank, n_times))

        def read(index: int) -> Array:
            values = _cosines(self.noise, trials[index])
            slow[index] = values[:, : slow.shape[2]]
            power[:] += values**2
            return values

        windows = weighted_sums(Trials(len(trials), read), weights, (rank, n_times), np.float32)
        deviations = _deviations(self.noise, n_times, power / len(trials))
        windows /= deviations
        scale = np.sqrt(TRIALS_PER_COMPONENT * rank)
        slow /= deviations[:, : slow.shape[2]] * scale
        unseen = slow.transpose(2, 0, 1)
        if 2 * len(trials) < len(weights):  # it is then quicker to scan the trials, and mix them
            scans = self._scans(self.noise, deviations, slow * scale, unseen, mixing=weights)
        else:
            scans = self._scans(self.noise, deviations, windows, unseen)
        return self._ranked(np.column_stack([scans, _strongest(windows)]), origin, exact=True)

    def against_noise(self, window: Array, null: Null) -> ResponseTest:
        """Against recorded windows of noise, each with a model that has not seen it."""
        key = f"response {null.key} {self.head.fingerprint[:16]} {len(self.points)}"
        key += " with eyes" * (self.eyes is not None)
        if key not in null.cache:
            spatial = replace(self, noise=null.parts[0].model)  # the data's own model plays no part
            null.cache[f"{key} spectrum"], null.cache[key] = spatial._of_noise(null.parts)
        own = self._statistics(self.noise, window[None], null.cache[f"{key} spectrum"])
        return self._ranked(np.vstack([own, null.cache[key]]), null.origin, exact=False)

    @reusable
    def _of_noise(self, parts: tuple[HeldOut, ...]) -> tuple[Array, Array]:
        """The windows' mean spectrum, and their statistics."""
        powers = [np.mean(_cosines(p.model, p.windows) ** 2, axis=(0, 1)) for p in parts]
        spectrum = np.mean(powers, axis=0, keepdims=True)
        found = [self._statistics(part.model, part.windows, spectrum) for part in parts]
        return spectrum, np.concatenate(found)

    def _statistics(self, model: NoiseModel, windows: Array, spectrum: Array) -> Array:
        deviations = _deviations(model, windows.shape[2], spectrum)
        windows = _cosines(model, windows) / deviations
        unseen = self._eye_noise(model, deviations)
        scans = self._scans(model, deviations, windows, unseen)
        return np.column_stack([scans, _strongest(_Unseen.of(unseen[0]).whiten(windows.mT))])

    @reusable
    def against_model(self, window: Array, seed: int) -> ResponseTest:
        """Against draws from the noise model.

        The background drifts and comes in bursts, which a short baseline cannot show. So each
        draw has a level of its own, and a larger mean. The statistics vary far more with that level
        than from one Gaussian window to the next, so each scanned window serves at several levels.
        """
        from scipy.special import ndtri

        noise, n_times = self.noise, window.shape[1]
        deviations = _deviations(noise, n_times)
        observed = _cosines(noise, window) / deviations
        count = min(n_times, SLOWEST[-1])
        unseen = self._eye_noise(noise, deviations)
        shares = cosine_variances(noise.temporal, n_times) / deviations**2
        shape = -(-self.draws // LEVELS_PER_SCAN), noise.rank, count
        normal = np.random.default_rng([seed, 7]).standard_normal(shape)
        drawn = normal * np.sqrt(shares[:, :count])
        drawn[..., 0] *= np.sqrt(DRIFT_EXCESS)
        scans = self._scans(noise, deviations, observed[None], unseen, drawn)
        scans = np.vstack([scans[:1], np.resize(scans[1:], (self.draws, scans.shape[1]))])
        largest = np.full(len(scans), (np.sqrt(noise.rank) + np.sqrt(shares.mean(0).sum())) ** 2)
        largest[0] = _strongest(_Unseen.of(unseen[0]).whiten(observed.T)[None])[0]
        levels = np.exp(LEVEL_SPREAD * ndtri((np.arange(self.draws) + 0.5) / self.draws))
        statistics = np.column_stack([scans, largest]) * np.append(1, levels)[:, None]
        return self._ranked(statistics, "the noise model", exact=False)

    def with_baseline(self, baseline: Array, n_times: int, lag: float) -> "Detector":
        """With a model of the noise in space and time, from the window's own baseline."""
        noise = from_baseline(baseline, self.noise, n_times, background(self.head), lag)
        return replace(self, noise=noise)

    def _eye_noise(self, model: NoiseModel, deviations: Array) -> Array:
        """(cosines, patterns, rank): whitened fields with `EYES_POWER` times the noise's power."""
        scale, deviations = sensor_scales(model), deviations.T[: SLOWEST[-1], None]
        eyes = np.zeros((1, len(scale))) if self.eyes is None else self.eyes
        sizes = np.linalg.norm(eyes * scale, axis=1, keepdims=True)
        fields = eyes / np.where(sizes > 0, sizes, np.inf) @ model.whitener.T
        strengths = np.sum(on_sensors(model) ** 2, axis=0)
        power = EYES_POWER / len(eyes) * deviations**2 @ strengths[:, None]
        return np.asarray(fields * np.sqrt(power) / deviations)

    @cached_property
    def _gain(self) -> Array:
        """(points, k, sensors)."""
        return quick(self.head).gain(self.points)[1]

    def _scans(
        self,
        model: NoiseModel,
        deviations: Array,
        windows: Array,
        unseen: Array,
        white: Array | None = None,
        mixing: Array | None = None,
    ) -> Array:
        """(windows, 5): the statistics of the slowest cosines.

        For each cosine, the rows U of `unseen` are noise beyond the model's, so the covariance is
        C = I + UᵀU. A dipole with the fields G explains yᵀC⁻¹Gᵀ·(G·C⁻¹·Gᵀ)⁻¹·G·C⁻¹y of a window y.
        The `white` windows, which are C^(−1/2)·y already, follow the others. With `mixing`, the
        statistics are those of `mixing @ windows`.
        """
        n_points, k = self._gain.shape[:2]
        operator = (model.whitener @ self.head.mixing).astype(self._gain.dtype)
        gain = self._gain.reshape(n_points * k, -1) @ operator.T
        gain = (gain / (np.abs(gain).max() or 1.0)).astype(np.float32)
        count = min(windows.shape[2], SLOWEST[-1])
        weights = deviations[:, :count].min(axis=0) / deviations[:, :count]
        grams = weighted_grams(gain.reshape(n_points, k, -1), weights.T**2)
        to_sensors = on_sensors(model)
        to_sensors /= np.linalg.norm(to_sensors)

        def slow(cosine: int) -> tuple[Array, Array | None]:
            """The power that each dipole explains, and for the slowest that on the sensors."""
            noise = _Unseen.of(unseen[cosine])
            values = noise.whiten(windows[..., cosine])
            if white is not None:
                values = np.vstack([values, white[..., cosine]])
            columns = np.vstack([noise.lost, noise.whiten(values)]) * weights[:, cosine]
            products = (gain @ columns.T.astype(np.float32)).reshape(n_points, k, -1)
            lost, loads = np.split(products, [len(noise.lost)], axis=2)
            left = (1 + ROUNDING) * grams[cosine] - gram(lost.astype(float))
            loads = matrix_power(left, -0.5, 1e-6).astype(np.float32) @ loads
            if mixing is not None:
                loads = loads.reshape(n_points * k, -1) @ mixing.T.astype(np.float32)
                loads = loads.reshape(n_points, k, -1)
            explained = np.einsum("pkw,pkw->pw", loads, loads)
            if cosine >= SLOWEST[1]:
                return explained, None
            sensors = values * deviations[:, cosine] @ to_sensors.T
            return explained, np.sum((sensors if mixing is None else mixing @ sensors) ** 2, axis=1)

        explained, powers = zip(*parallel_map(slow, range(count)), strict=True)
        totals = list(accumulate(explained))
        largest = [totals[min(number, count) - 1].max(axis=0) for number in SLOWEST]
        return np.column_stack([*largest, np.sum(powers[: SLOWEST[1]], axis=0)])

    def _ranked(self, statistics: Array, origin: str, exact: bool) -> ResponseTest:
        """`statistics` is (1 + draws, kinds), with the data's first."""
        return ResponseTest(
            p_value=rank_p_value(np.log(np.maximum(statistics, 1e-12))),
            origin=origin,
            draws=len(statistics) - 1,
            exact=exact,
            false_alarm_rate=self.false_alarm_rate,
        )


def rank_p_value(statistics: Array) -> float:
    """The share of the rows that are at least as extreme as the first (Westfall and Young 1993).

    A row is judged by its best rank in any column, since the columns' distributions differ in
    shape. Its largest standardised value breaks ties.
    """
    # Equal draws must tie, whatever the rounding.
    ranks = [len(own) - np.searchsorted(np.sort(own), own - 1e-5) for own in statistics.T]
    best = np.min(ranks, axis=0)
    scores = (statistics - statistics.mean(axis=0)) / np.maximum(statistics.std(axis=0), 1e-6)
    largest = scores.max(axis=1)
    return float(np.mean((best < best[0]) | (best == best[0]) & (largest >= largest[0] - 1e-4)))


def power_p_value(trials: Array, noise: Array, seed: int) -> float | None:
    """Whether whitened trials (count, rank, times) have `LEAST_RISE` times the noise's power.

    The power along the strongest directions of both together is compared, with the labels
    permuted. The result is None if there are too few permutations.
    """
    if comb(len(trials) + len(noise), len(trials)) <= POWER_DRAWS:
        return None
    both = np.concatenate([trials, noise], dtype=np.float32)
    both -= both.mean(axis=2, keepdims=True)
    axes = strongest(covariance(both), POWER_DIRECTIONS)[1]
    powers = np.sum((axes.T.astype(np.float32) @ both) ** 2, axis=2)
    powers[len(trials) :] *= LEAST_RISE
    weights = dealt_labels(len(trials), len(noise), POWER_DRAWS, seed)
    return rank_p_value(weights @ np.log(powers + 1e-6 * powers.max() + 1e-30))


def _cosines(model: NoiseModel, windows: Array) -> Array:
    from scipy.fft import dct

    return np.asarray(dct(model.whitener @ windows, norm="ortho"))


def _deviations(model: NoiseModel, n_times: int, power: Array | None = None) -> Array:
    """(rank, cosines) of the noise. A measured `power` sets each cosine's mean over components."""
    variances = np.broadcast_to(cosine_variances(model.temporal, n_times), (model.rank, n_times))
    variances = variances + STOP_BAND * variances.mean(axis=0).max()
    if power is not None:
        ratios = np.mean(power / variances, axis=0)
        variances = variances * (ratios + STOP_BAND * ratios.max() + 1e-300)
    return np.asarray(np.sqrt(variances))


class _Unseen(NamedTuple):
    """The covariance C = I + UᵀU. `rows` are orthogonal, with the squared lengths `powers`."""

    rows: Array
    powers: Array

    @classmethod
    def of(cls, unseen: Array) -> "_Unseen":
        unseen = np.array(unseen, float, order="C")
        if len(unseen) > unseen.shape[1]:
            powers, axes = spectrum(gram(unseen.T))
            return cls((axes * np.sqrt(powers)).T, powers)
        powers, axes = spectrum(gram(unseen))
        return cls(axes.T @ unseen, powers)

    @property
    def lost(self) -> Array:
        """L, for which C⁻¹ = I − LᵀL."""
        return np.asarray(self.rows / np.sqrt(1 + self.powers)[:, None])

    def whiten(self, values: Array) -> Array:
        """The rows of `values`, times C^(−1/2)."""
        roots = np.sqrt(1 + self.powers)
        return np.asarray(values - (values @ self.rows.T / (roots * (1 + roots))) @ self.rows)


def _strongest(windows: Array) -> Array:
    """The power of each window's strongest component, by a fixed number of power iterations."""

    def some(block: slice) -> Array:
        own = windows[block]
        loudest = np.einsum("wrt,wrt->wt", own, own).argmax(axis=1)
        pattern = own[np.arange(len(own)), :, loudest, None]
        for _ in range(8):
            pattern = pattern / np.maximum(np.linalg.norm(pattern, axis=1, keepdims=True), 1e-30)
            course = own.mT @ pattern
            pattern = own @ course
        return np.asarray(np.sum(course**2, axis=(1, 2)), float)

    return np.concatenate(parallel_map(some, blocks(len(windows), 16)))
