"""Minimum norm under external and brain noise: Figs. 4, 6, 8, 9 and 10."""

import numpy as np

from quietfield import simulate
from quietfield.base.arrays import Array
from quietfield.methods.linear.minimum_norm import MinimumNorm
from quietfield.noise.model import NoiseModel
from quietfield.papers.common import Outcome, claim, noise_model, plane, solve, white
from quietfield.report.style import panels
from quietfield.simulate import Dipole, SensorArray

TIMES = np.arange(-200, 100) / 100
MOMENTS = [202, 206]  # the samples at 20 and 60 ms
GRID = plane(np.linspace(-0.08, 0.08, 17), np.linspace(-0.08, 0.08, 17), -0.04)
METHOD = MinimumNorm(kind="current", gamma=6e-3)
X, Y, Z = np.eye(3)
FIGURES = {
    "clean": "Fig. 4: undisturbed, eq. 2",
    "external": "Fig. 6: external noise, eq. 2",
    "brain": "Fig. 8: brain noise, eq. 2",
    "both": "Fig. 9: both, eq. 2",
    "weighted": "Fig. 10: both, eq. 5",
}


def fields(array: SensorArray, seed: int) -> tuple[Array, Array, Array]:
    """The evoked field with the sensors' noise, the external field, and the brain's noise."""
    rng = np.random.default_rng(seed)
    source = simulate.rotating(
        (0.03, 0, -0.04), X, Y, 2 * np.pi * TIMES / 0.08, 2e-8 * ((TIMES >= 0) & (TIMES <= 0.08))
    )
    room = [
        Dipole.fixed((-0.2, -0.3, 2.15), Z, 1.2e-3 * rng.standard_normal(len(TIMES))),
        Dipole.fixed((-1.0, -0.05, 0.05), X, 0.08e-3 * rng.standard_normal(len(TIMES))),
    ]
    rhythm = simulate.rotating(
        (-0.05, -0.01, -0.05), X, Z, np.cumsum(rng.uniform(0, np.pi / 2, len(TIMES))), 5e-8
    )
    evoked = simulate.field(array, [source]) + 1e-14 * rng.standard_normal((37, len(TIMES)))
    return evoked, simulate.external_noise(array, room), simulate.field(array, [rhythm])


def _currents(array: SensorArray, data: Array, noise: NoiseModel) -> tuple[Array, float]:
    """The currents at the two moments, and their χ²."""
    estimate = solve(METHOD, array, data[:, MOMENTS], noise, GRID)
    assert estimate.map is not None and estimate.map.currents is not None
    left = noise.whitener @ data[:, MOMENTS] - estimate.modelled
    return estimate.map.currents, float(np.sum(left**2) / 2)


def run(seeds: int = 50, weighting: str = "spatial") -> Outcome:
    array, unweighted = simulate.paper_array("hexagon-37", 100), white(37, 1e-14)
    all_maps, numbers = [], []
    for seed in range(seeds):
        evoked, room, rhythm = fields(array, seed)
        both = evoked + room + rhythm
        cases = {"clean": evoked, "external": evoked + room, "brain": evoked + rhythm, "both": both}
        maps = {name: _currents(array, data, unweighted)[0] for name, data in cases.items()}
        maps["weighted"], chi2 = _currents(
            array, both, noise_model(array, both[:, TIMES < 0], weighting)
        )
        all_maps.append(maps)
        numbers.append(
            [*(1e12 * np.sqrt(np.mean(f**2)) for f in (evoked[:, MOMENTS], room, rhythm)), chi2]
        )
    signal, external, brain, chi2 = np.median(numbers, axis=0)
    alike = {
        name: float(
            np.median([np.corrcoef(m[name].ravel(), m["clean"].ravel())[0, 1] for m in all_maps])
        )
        for name in FIGURES
    }
    peak = np.median(
        [
            np.linalg.norm(GRID[np.argmax(np.sum(m["clean"] ** 2, axis=(1, 2)))] - (0.03, 0, -0.04))
            for m in all_maps
        ]
    )
    claims = [
        claim(
            "The evoked field's strength (pT), within 20 %",
            0.15,
            signal,
            abs(signal / 0.15 - 1) < 0.2,
        ),
        claim(
            "The external field's strength (pT), within 20 %",
            0.98,
            external,
            abs(external / 0.98 - 1) < 0.2,
            "The printed magnetic dipoles give a stronger field than the printed one. The "
            "dipoles are used as printed.",
        ),
        claim(
            "The brain noise's strength (pT), within 20 %", 0.21, brain, abs(brain / 0.21 - 1) < 0.2
        ),
        claim("χ² at γ = 0.006 λmax is about M, within 30 %", 37, chi2, abs(chi2 / 37 - 1) < 0.3),
        claim(
            "Fig. 4: the undisturbed map peaks within one pixel of the source (mm)",
            "at the source",
            1e3 * float(peak),
            peak < 0.0101,
        ),
        claim(
            "Fig. 6: external noise distorts eq. 2 (correlation with Fig. 4, under 0.9)",
            "greatly distorted",
            alike["external"],
            alike["external"] < 0.9,
        ),
        claim(
            "Fig. 8: brain noise distorts eq. 2 (correlation under 0.9)",
            "distorted",
            alike["brain"],
            alike["brain"] < 0.9,
        ),
        claim(
            "Fig. 9: both noises spoil eq. 2 (correlation under 0.9)",
            "almost meaningless",
            alike["both"],
            alike["both"] < 0.9,
        ),
        claim(
            "Fig. 10: eq. 5 restores the map (correlation above 0.9)",
            "noise almost removed",
            alike["weighted"],
            alike["weighted"] > 0.9,
        ),
    ]

    figure, all_axes = panels(10, 5, 3.3, 2.7)
    for axes, (moment, name) in zip(
        all_axes, ((m, n) for m in (0, 1) for n in FIGURES), strict=True
    ):
        arrows = all_maps[0][name][:, :2, moment]
        axes.quiver(*100 * GRID[:, :2].T, *arrows.T / np.abs(arrows).max(), scale=9, width=0.006)
        axes.plot(3, 0, "o", markerfacecolor="none", markeredgecolor="#D55E00", markersize=12)
        axes.set(aspect="equal", xlabel="x (cm)", ylabel="y (cm)")
        axes.set_title(f"{FIGURES[name]}\n{(20, 60)[moment]} ms", fontsize=10)
    settings = (
        f"Medians over {seeds} seeds; the pictures show the first. The coils' pitch, which is only "
        "in a figure, is 2.7 cm. The circle marks the source."
    )
    return Outcome(
        "Sekihara 1994: noise-weighted minimum norm", settings, claims, {"currents": figure}
    )
