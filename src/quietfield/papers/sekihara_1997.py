"""MUSIC with a background source: Fig. 3, and the eigenvalues and overestimate of Fig. 9."""

import numpy as np

from quietfield import simulate
from quietfield.base.arrays import Array, unit
from quietfield.methods.subspace.music import Music
from quietfield.papers.common import (
    Outcome,
    claim,
    draw_plane,
    errors,
    noise_model,
    plane,
    solve,
    values_of,
)
from quietfield.report.style import color, panels
from quietfield.simulate import Dipole, SensorArray

TIMES = np.arange(-300, 301) / 1000
PLACES = (
    np.array([[3.7, 1.0, -4.6], [-2.1, 1.0, -7.3], [4.5, -1.3, -11.3]]) / 100
)  # the last is background
CENTER = np.array([0, 0, -0.122])
SLICE = plane(np.linspace(-0.06, 0.06, 49), np.linspace(-0.135, -0.04, 39), 0.01, (0, 2))
CASES = {
    "conventional": "Fig. 3a: eq. 4",
    "weighted": "Fig. 3b: eq. 9",
    "overestimated": "Fig. 9b: eq. 9, seven sources",
}


def recording(array: SensorArray, seed: int) -> Array:
    rng, after = np.random.default_rng(seed), np.maximum(TIMES, 0)
    courses = [
        np.exp(-after / 0.12) * np.sin(2 * np.pi * 7 * after),
        np.exp(-after / 0.15) * np.sin(2 * np.pi * 17 * after),
        0.5 * np.sin(2 * np.pi * (11 * TIMES + rng.random())),
    ]
    along_phi = unit(np.cross([0, 0, 1], PLACES - CENTER))
    patterns = [
        simulate.field(array, [Dipole.fixed(p, o, [1.0])])[:, 0]
        for p, o in zip(PLACES, along_phi, strict=True)
    ]
    signal, noise = (
        2e-12 * unit(np.array(patterns)).T @ courses,
        rng.standard_normal((37, len(TIMES))),
    )
    return np.asarray(signal + noise * simulate.snr(signal, noise) / 3.6)


def run(seeds: int = 30, weighting: str = "spatial") -> Outcome:
    array = simulate.paper_array("magnes-37")
    volume = array._head.grid(0.006)
    volume = volume[volume[:, 2] > -0.14]
    distances: dict[str, list[Array]] = {name: [] for name in CASES}
    heights, spectra = [], []
    figure, all_axes = panels(4, 4, 3.0, 3.4)
    for seed in range(seeds):
        data = recording(array, seed)
        plain, weighted = (
            noise_model(array, data[:, TIMES < 0], name) for name in ("white", weighting)
        )
        runs = {
            "conventional": (3, plain, 3),
            "weighted": (2, weighted, 2),
            "overestimated": (7, weighted, 2),
        }
        for axes, (name, (size, noise, count)) in zip(all_axes, runs.items(), strict=False):
            estimate = solve(Music(size), array, data[:, TIMES >= 0], noise, volume, count)
            distances[name].append(errors(estimate, PLACES))
            if name == "weighted":
                spectra.append(estimate.eigenvalues)
                at_truth = values_of(solve(Music(3), array, data[:, TIMES >= 0], noise, PLACES))
                heights.append(at_truth[2] / at_truth[:2].min())
            if seed == 0:
                shown = values_of(solve(Music(size), array, data[:, TIMES >= 0], noise, SLICE))
                draw_plane(
                    axes,
                    SLICE,
                    np.log10(shown),
                    f"{CASES[name]}\nlog₁₀ localizer at y = 1 cm",
                    PLACES,
                    (0, 2),
                )
    plain_off, off, over = (np.median(distances[name], axis=0) for name in CASES)
    eigenvalues, height = np.median(np.array(spectra), axis=0), float(np.median(heights))
    gap = eigenvalues[1] / eigenvalues[2]
    claims = [
        claim(
            "Fig. 3a: eq. 4 takes the background for a source (its distance from a peak, mm, "
            "under 10)",
            "a false source",
            plain_off[2],
            plain_off[2] < 10,
        ),
        claim(
            "Fig. 3b: eq. 9 keeps both signals (the larger error, mm, under 5)",
            "both found",
            off[:2].max(),
            off[:2].max() < 5,
        ),
        claim(
            "Fig. 3b: eq. 9 drops the background (its localizer over the weaker signal's, under "
            "0.1)",
            "almost eliminated",
            height,
            height < 0.1,
        ),
        claim(
            "Fig. 9a: only the signals' eigenvalues stand out (second over third, above 5)",
            "signals above a noise level",
            gap,
            gap > 5,
        ),
        claim(
            "Fig. 9b: a subspace of seven does no serious harm (the larger error, mm, under 5)",
            "no serious distortion",
            over[:2].max(),
            over[:2].max() < 5,
        ),
    ]
    all_axes[3].semilogy(np.arange(1, 38), eigenvalues, "o", color=color(1), markersize=4)
    all_axes[3].set(xlabel="component (number)", ylabel="eigenvalue (noise variance)")
    all_axes[3].set_title("Fig. 9a: generalized eigenvalues", fontsize=10)
    settings = (
        f"Medians over {seeds} seeds. The gradiometers have a 5 cm baseline, and lie 2.2 cm apart "
        "on a cap of radius 12.2 cm. The three fields have equal norm, and the background's "
        "waveform half the amplitude. The signals are damped sines of 7 and 17 Hz, the "
        "background a sine of 11 Hz. Fig. 9 is of human data in the paper, and of this "
        "simulation here. Circles mark the sources; the lowest is the background, 2.3 cm off the "
        "plane."
    )
    return Outcome(
        "Sekihara 1997: noise-covariance MUSIC", settings, claims, {"localizers": figure}
    )
