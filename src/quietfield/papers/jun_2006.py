"""Four noise models under Bayesian analysis: Tables 1 and 2, Fig. 2, and spurious sources."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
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
    """Models of the noise's first half, and windows (count, channels, times) of its second."""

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
        half = min(whole.n_times // 2, 30_000)
        test = (
            NoiseSamples(whole, (half, 2 * half), whole.sfreq)
            .samples(names, N_TIMES)
            .survey(len(names))
        )
        size = chs.relative_size(chs.deviations(test), chs.types_of(raw.info, names))
        good = (size > 1 / chs.SUSPECT) & (size < chs.SUSPECT)
        names = [name for name, kept in zip(names, good, strict=True) if kept]
        end = (half - 1) / whole.sfreq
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
    """24 s of coloured brain noise on 204 gradiometers."""
    info = vectorview()
    info = mne.pick_info(info, mne.pick_types(info, meg="grad"))
    noise = simulate.brain_noise(info, 24_000, n_dipoles=300) + simulate.sensor_noise(
        info, 24_000, scale=2, seed=1
    )
    return mne.io.RawArray(noise, info, verbose="error")


def run(seeds: int = 20, raw: mne.io.BaseRaw = None) -> Outcome:
    bench = Bench.of(simulated_noise() if raw is None else raw)
    table = {}
    for name in MODELS:
        log.info("Jun 2006: %s", name)
        cases = [(seed, snr, name) for snr in SNRS for seed in range(seeds)]
        table[name] = np.median(
            np.reshape(
                parallel_map(lambda case: bench.errors(*case), cases), (len(SNRS), seeds, 2)
            ),
            axis=1,
        )
    counts = {
        name: float(np.mean(parallel_map(partial(bench.count, name=name), range(seeds))))
        for name in ("diagonal", "toeplitz")
    }

    claims: list[Claim] = []
    row = SNRS.index(TABLE_SNR)
    for column, what in enumerate(
        ("Table 1, location error (mm)", "Table 2, time course error (nAm)")
    ):
        for worse, better in zip(MODELS, list(MODELS)[1:], strict=False):
            ours = [table[name][row, column] for name in (better, worse)]
            claims.append(
                claim(
                    f"{what}: {better} beats {worse}",
                    f"{PAPER[better][column]} against {PAPER[worse][column]}",
                    f"{ours[0]:.3g} against {ours[1]:.3g}",
                    ours[0] < ours[1],
                    "The paper had 1200 windows of noise for its full models; this noise has "
                    "far fewer."
                    if better == "multi-pair"
                    else "",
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
        f"Medians over {seeds} three-dipole problems on "
        f"{'simulated' if raw is None else 'the recording’s'} noise, high-passed at 1 Hz, on "
        f"{len(bench.windows[0])} channels. diagonal and toeplitz learn from {SHORT_BASELINE} "
        "samples, the others from the first half. The tables, whose SNR the paper does not give, "
        f"are at {TABLE_SNR:g}; the paper's values are the means of its four Neuromag rows. The "
        f"time courses are three Gabor pulses. Two chains take {METHOD.max_steps} steps each from "
        "the best fit."
    )
    return Outcome("Jun 2006: spatiotemporal noise models", settings, claims, {"errors": figure})
