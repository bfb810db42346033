"""The count of sources against SNR, by MUSIC and by UFO-MUSIC: Figs. 3 and 4."""

import numpy as np
import pywt

from quietfield import simulate
from quietfield.base.arrays import Array
from quietfield.methods.subspace.music import Music
from quietfield.methods.subspace.ufo_music import UfoMusic
from quietfield.papers.common import Outcome, claim, errors, solve, white
from quietfield.report.style import color, panels
from quietfield.simulate import Dipole, SensorArray

N_SAMPLES = 500
THRESHOLD = 0.01
# Each simulation's sources, the orders of their Daubechies wavelets, and the paper's SNR.
SIMULATIONS = {
    "Fig. 3, one source": (np.zeros((1, 3)), (5,), -3.34),
    "Fig. 4, two sources": (np.array([[-0.02, 0.02, 0], [0.02, -0.02, 0]]), (5, 4), 4.63),
}
SNRS = (-3.34, 0.0, 2.5, 4.63, 7.5, 10.0, 15.0, 20.0)


def recording(
    array: SensorArray, places: Array, orders: tuple[int, ...], db: float, seed: int
) -> tuple[Array, float]:
    """The data and the noise's deviation. Each wavelet fills the window; the second is late."""
    dipoles = []
    for index, (place, order) in enumerate(zip(places, orders, strict=True)):
        wavelet = pywt.Wavelet(f"db{order}").wavefun(8)[1]
        course = np.interp(
            np.linspace(0, len(wavelet) - 1, N_SAMPLES), np.arange(len(wavelet)), wavelet
        )
        dipoles.append(
            Dipole.fixed(place, (0, 1, 0), 1e-8 * np.roll(course, index * N_SAMPLES // 4))
        )
    signal = simulate.field(array, dipoles)
    deviation = float(np.sqrt(np.mean(signal**2) / 10 ** (db / 10)))
    return signal + deviation * np.random.default_rng(seed).standard_normal(signal.shape), deviation


def measure(
    array: SensorArray, places: Array, orders: tuple[int, ...], db: float, seed: int
) -> list[float]:
    """The two methods' counts by the paper's threshold, and their errors when told the count."""
    data, deviation = recording(array, places, orders, db, seed)
    noise, grid = white(36, deviation), array._head.grid(0.02)
    estimates = [
        solve(method, array, data, noise, grid, len(places))
        for method in (Music(), UfoMusic(threshold=THRESHOLD))
    ]
    counts = [
        np.sum(e.eigenvalues > THRESHOLD * e.eigenvalues[0])
        for e in estimates
        if e.eigenvalues is not None
    ]
    return [*map(float, counts), *(errors(estimate, places).max() for estimate in estimates)]


def run(seeds: int = 20) -> Outcome:
    array, claims = simulate.paper_array("plane-36"), []
    figure, all_axes = panels(2, 2, 3.2, 4.2)
    for axes, (name, (places, orders, shown)) in zip(all_axes, SIMULATIONS.items(), strict=True):
        table = np.median(
            [[measure(array, places, orders, db, seed) for seed in range(seeds)] for db in SNRS],
            axis=1,
        )
        wrong, row = np.abs(table[:, :2] - len(places)), SNRS.index(shown)
        nearer = wrong[row, 1] < wrong[row, 0] and (wrong[:, 1] <= wrong[:, 0]).all()
        counts = [f"MUSIC {table[i, 0]:g}, UFO {table[i, 1]:g}" for i in range(len(SNRS))]
        claims += [
            claim(
                f"{name}: at {shown} dB UFO's count is nearer the truth, and at no SNR further",
                "UFO is more precise",
                counts[row],
                nearer,
            ),
            claim(
                f"{name}: both counts are right at 20 dB, and rise as the SNR falls",
                "rise in both",
                f"{counts[-1]}; at {SNRS[0]} dB {counts[0]}",
                not wrong[-1].any() and wrong[0].all(),
            ),
            claim(
                f"{name}: with the right count, both place the sources (the worse error at "
                f"{shown} dB, mm, under 5)",
                "correct in both",
                table[row, 2:].max(),
                table[row, 2:].max() < 5,
            ),
        ]
        for column, (method, marker) in enumerate((("MUSIC", "o-"), ("UFO-MUSIC", "s-"))):
            axes.plot(SNRS, table[:, column], marker, color=color(column), label=method)
        axes.axhline(len(places), color="0.6", linestyle=":", label="truth")
        axes.set(title=name, xlabel="SNR (dB)", ylabel="estimated sources (number)")
        axes.legend(frameon=False)
    settings = (
        f"Medians over {seeds} seeds, with {N_SAMPLES} samples, P = 36 and the paper's threshold "
        "of 1/100. SNR is the ratio of powers over all channels. The two sources lie at ±(20, "
        "−20) mm, and the second wavelet is delayed by a quarter of the window. Cumulants are "
        "those of real data."
    )
    return Outcome("Niijima and Ueno: UFO-MUSIC", settings, claims, {"counts": figure})
