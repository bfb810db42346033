"""Four noise models under Bayesian analysis: Tables 1 and 2, Fig. 2, and spurious sources."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, permutations
from typing import Any

import mne
import numpy as np

from quietfield import simulate
from quietfield.api.noise import fit_noise
from quietfield.base.arrays import Array, span, unit
from quietfield.base.compute import parallel_map
from quietfield.base.errors import InputError, log
from quietfield.core.estimate import Estimate
from quietfield.methods.dipoles.bayes import Bayes
from quietfield.methods.problem import Problem
from quietfield.noise.model import NoiseModel
from quietfield.noise.samples import tile
from quietfield.papers.common import Claim, Outcome, claim
from quietfield.prepare.noise.given import NoiseSamples
from quietfield.prepare.recordings.recording import wrap
from quietfield.prepare.sensors import channels as chs
from quietfield.report.style import MARKERS, color, panels
from quietfield.simulate import Dipole, SensorArray
from quietfield.simulate.arrays import array_of
from quietfield.simulate.demo import vectorview

N_TIMES = 60
SHORT_BASELINE = 200
MODELS = {
    "diagonal": "DIAG",
    "toeplitz": "ONE-TOEP",
    "kronecker": "ONE-ML",
    "multi-pair": "MUL-SVD",
}
SNRS = (0.7, 0.8, 1.0, 2.0, 4.0)
TABLE_SNR = 2.0
FULL_MODELS = ("kronecker", "multi-pair")
MORE_SEEDS = 5  # times as many for the full models' tables, since they differ least
LEARNING, TESTING = 1200 * N_TIMES, 200 * N_TIMES  # samples; the paper learns from 1200 windows
# The means of the four Neuromag rows of the paper's tables, in mm and nAm.
PAPER = {
    "diagonal": (1.86, 0.148),
    "toeplitz": (1.48, 0.112),
    "kronecker": (1.35, 0.106),
    "multi-pair": (1.18, 0.094),
}
METHOD = Bayes(
    calibrate=False, noise_scale="paper", courses="paper", model_error=0.0, chains=2, max_steps=3000
)


@dataclass(frozen=True, eq=False)
class Bench:
    """Models of the noise's first part, and windows (count, channels, times) of what follows."""

    array: SensorArray
    models: Mapping[str, NoiseModel]
    windows: Array
    removed: Array
    grid: Array

    @classmethod
    def of(cls, raw: mne.io.BaseRaw) -> "Bench":
        if not isinstance(raw, mne.io.BaseRaw) or raw.n_times < 2 * 40 * N_TIMES:
            raise InputError(
                f"The noise must be a continuous recording of {2 * 40 * N_TIMES} samples or more."
            )
        names = chs.pick(raw.info, "grad" if "grad" in raw else None)
        whole = wrap(raw, (1.0, None))
        testing = min(whole.n_times // 2, TESTING)
        split = min(whole.n_times - testing, LEARNING)
        held_out = NoiseSamples(whole, (split, split + testing), whole.sfreq)
        test = held_out.samples(names, N_TIMES).survey(len(names))
        size = chs.relative_size(chs.deviations(test), chs.types_of(raw.info, names))
        good = (size > 1 / chs.SUSPECT) & (size < chs.SUSPECT)
        names = [name for name, kept in zip(names, good, strict=True) if kept]
        end = (split - 1) / whole.sfreq
        starts = {
            name: end - (SHORT_BASELINE - 1) / whole.sfreq
            if name in ("diagonal", "toeplitz")
            else 0
            for name in MODELS
        }
        models = {
            name: fit_noise(whole, name, N_TIMES, channels=names, window=(start, end))
            for name, start in starts.items()
        }
        if any(list(model.ch_names) != names for model in models.values()):
            raise InputError(
                "Some channels are flat or huge in a part of the noise. Mark them bad in the file."
            )
        removed = span(chs.removed_directions(raw.info, names, raw.info["projs"]))
        windows = np.concatenate([tile(piece[good], N_TIMES) for piece in test])
        references = [
            name
            for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
            if kind == "ref_meg"
        ]
        array = array_of(mne.pick_info(raw.info, chs.rows_of(raw.info, names + references)))
        return cls(
            array,
            models,
            windows - removed @ (removed.T @ windows),
            removed,
            array._head.grid(0.01),
        )

    def spectral_spread(self) -> float:
        """The highest over the lowest root-mean-square frequency of the 20 strongest components.

        It is 1 if they share one spectrum, as kronecker assumes and multi-pair does not.
        """
        components = self.models["multi-pair"].whitener[:20] @ self.windows
        slopes = np.mean(np.diff(components) ** 2, axis=(0, 2))
        frequencies = np.sqrt(slopes / np.mean(components**2, axis=(0, 2)))
        return float(frequencies.max() / frequencies.min())

    def problem(self, seed: int, snr: float) -> tuple[Array, Array, Array]:
        """The data, and the three sources' positions and time courses."""
        rng, center = np.random.default_rng(seed), self.grid.mean(axis=0)
        while True:
            outward = unit(rng.standard_normal((3, 3)))
            outward[:, 2] = np.abs(outward[:, 2])
            places = (
                center
                + outward
                * rng.uniform(0.65, 0.9, (3, 1))
                * np.linalg.norm(self.grid - center, axis=1).max()
            )
            if np.linalg.norm(places - np.roll(places, 1, axis=0), axis=1).min() > 0.03:
                break
        samples = np.arange(N_TIMES)
        courses = np.array(
            [
                simulate.gabor(samples, *pulse)
                for pulse in ((20, 7, 0.03, 0), (30, 9, 0.02, 1), (40, 7, 0.04, 2))
            ]
        )
        dipoles = list(
            map(Dipole.fixed, places, np.cross(outward, rng.standard_normal((3, 3))), courses)
        )
        signal, noise = (
            simulate.field(self.array, dipoles)[self.array._rows],
            self.windows[rng.integers(len(self.windows))],
        )
        signal -= self.removed @ (self.removed.T @ signal)
        scale = snr / simulate.snr(signal, noise)
        return noise + scale * signal, places, scale * courses

    def solve(self, data: Array, name: str, method: Bayes, n_sources: int | None) -> Estimate:
        times = np.arange(N_TIMES) / self.array.info["sfreq"]
        return method.solve(
            Problem(data, times, self.array._head, self.models[name], self.grid, n_sources)
        )

    def errors(self, seed: int, snr: float, name: str) -> tuple[float, float]:
        """Eqs. 15 and 16, in mm and nAm, of the estimate from the best samples (step S3)."""
        data, places, courses = self.problem(seed, snr)
        posterior = self.solve(data, name, METHOD, 3).posterior
        assert posterior is not None
        order = list(
            min(
                permutations(range(3)),
                key=lambda o: np.linalg.norm(
                    posterior.best_positions[list(o)] - places, axis=1
                ).sum(),
            )
        )
        apart = [
            np.linalg.norm(sign * posterior.best_moments[order] - courses, axis=1)
            for sign in (1, -1)
        ]
        return 1e3 * np.linalg.norm(
            posterior.best_positions[order] - places, axis=1
        ).mean(), 1e9 * np.min(apart, axis=0).mean() / N_TIMES

    def count(self, seed: int, name: str) -> int:
        """The count of the posterior alone, as in the paper, with no test."""
        free = replace(METHOD, max_sources=6)
        posterior = self.solve(self.problem(seed, TABLE_SNR)[0], name, free, None).posterior
        assert posterior is not None
        return int(np.median(posterior.counts))


def simulated_noise() -> Any:
    """84 s of coloured brain noise and white sensor noise on 204 gradiometers."""
    info, n_times = vectorview(), LEARNING + TESTING
    array = array_of(mne.pick_info(info, mne.pick_types(info, meg="grad")))
    noise = simulate.sensor_noise(array, n_times, scale=2, seed=1)
    for seed in range(6):  # 300 dipoles, in parts to bound the memory
        noise += simulate.brain_noise(array, n_times, n_dipoles=50, seed=seed)
    return mne.io.RawArray(noise, array.info, verbose="error")


def paired_ratio(better: Array, worse: Array) -> Array:
    """The geometric mean of the errors' ratios on the same problems, and its 95 % interval."""
    from scipy.stats import ttest_1samp

    logs = np.log(better / worse)
    return np.asarray(np.exp([logs.mean(), *ttest_1samp(logs, 0).confidence_interval()]))


def run(seeds: int = 20, raw: mne.io.BaseRaw = None) -> Outcome:
    bench = Bench.of(simulated_noise() if raw is None else raw)

    def errors(name: str, snr: float) -> Array:
        """(seeds, 2). One seed is one problem for every model."""
        count = seeds * (MORE_SEEDS if name in FULL_MODELS and snr == TABLE_SNR else 1)
        return np.array(parallel_map(partial(bench.errors, snr=snr, name=name), range(count)))

    table, paired = {}, {}
    for name in MODELS:
        log.info("Jun 2006: %s", name)
        found = {snr: errors(name, snr) for snr in SNRS}
        table[name] = np.array([np.median(each[:seeds], axis=0) for each in found.values()])
        paired[name] = found[TABLE_SNR]
    counts = {
        name: float(np.mean(parallel_map(partial(bench.count, name=name), range(seeds))))
        for name in ("diagonal", "toeplitz")
    }

    claims: list[Claim] = []
    for column, what in enumerate(("Table 1, location error", "Table 2, time course error")):
        for worse, better in pairwise(MODELS):
            ours = paired[better][: len(paired[worse]), column]
            ratio, low, high = paired_ratio(ours, paired[worse][:, column])
            claims.append(
                claim(
                    f"{what}: {better} beats {worse} (ratio of errors, with its 95 % interval)",
                    f"{PAPER[better][column] / PAPER[worse][column]:.2f}",
                    f"{ratio:.2f} ({low:.2f} to {high:.2f})",
                    high < 1,
                    f"{len(ours)} paired problems do not order the two models."
                    if low < 1
                    else "On this noise the order is the other way round.",
                )
            )
    between = sum(
        table["kronecker"][i, 0] < table["toeplitz"][i, 0] < table["diagonal"][i, 0]
        for i in range(len(SNRS))
    )
    claims += [
        claim(
            "Fig. 2: toeplitz's location error lies between kronecker's and diagonal's (at how "
            "many SNRs)",
            "all",
            f"{between} of {len(SNRS)}",
            between == len(SNRS),
        ),
        claim(
            "With the count free, diagonal adds spurious sources (mean count of 3, at most 6)",
            "5 for 2",
            counts["diagonal"],
            counts["diagonal"] >= 4,
        ),
        claim(
            "With the count free, toeplitz rarely does (mean count under 3.5)",
            "rarely",
            counts["toeplitz"],
            counts["toeplitz"] < 3.5,
            "Background is made of dipoles, and toeplitz knows nothing of its pattern in space. "
            "That is why bayes tests each source on noise.",
        ),
    ]

    figure, all_axes = panels(2, 2, 3.2, 4.2)
    for column, (axes, label) in enumerate(
        zip(all_axes, ("location error (mm)", "time course error (nAm)"), strict=True)
    ):
        for index, (name, theirs) in enumerate(MODELS.items()):
            axes.plot(
                SNRS,
                table[name][:, column],
                MARKERS[index] + "-",
                color=color(index),
                label=f"{name} ({theirs})",
            )
        axes.set(title="Fig. 2", xlabel="SNR (eq. 17)", ylabel=label, ylim=(0, None))
    all_axes[0].legend(frameon=False, fontsize=9)
    settings = (
        f"Three-dipole problems on {'simulated' if raw is None else 'the recording’s'} noise, "
        f"high-passed at 1 Hz, on {len(bench.windows[0])} channels. The mean frequencies of its 20 "
        f"strongest spatial components differ by a factor of {bench.spectral_spread():.1f}. "
        f"diagonal and toeplitz learn from {SHORT_BASELINE} samples, and the others from "
        f"{bench.models['multi-pair'].origin.n_samples // N_TIMES} windows. The figure has medians "
        f"over {seeds} problems. The tables, whose SNR the paper does not give, are at "
        f"{TABLE_SNR:g}. They compare two models on the same {seeds} problems, or "
        f"{MORE_SEEDS * seeds} for multi-pair and kronecker, and a claim holds if the whole "
        "interval is under 1. The paper's values are from the means of its four Neuromag rows. The "
        f"time courses are three Gabor pulses. Two chains take {METHOD.max_steps} steps each from "
        "the best fit."
    )
    return Outcome("Jun 2006: spatiotemporal noise models", settings, claims, {"errors": figure})
