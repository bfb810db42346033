"""The LCMV beamformer on EEG: Figs. 1, 2 and 3, and the references of section V-B."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from quietfield import simulate
from quietfield.base.arrays import Array, unit
from quietfield.head.grid import peaks
from quietfield.head.model import Field
from quietfield.methods.linear.lcmv import Lcmv
from quietfield.noise.model import NoiseModel
from quietfield.papers.common import (
    Claim,
    Outcome,
    claim,
    draw_plane,
    plane,
    solve,
    values_of,
    white,
)
from quietfield.report.style import panels
from quietfield.simulate import Dipole, SensorArray

# The paper's x points forward and its y left; here x points right and y forward.
CLOSE = np.array([[6.375, 1.375, 1], [6.375, -1.625, 1]]) / 100
DISTANT = np.array([[-6.375, 1.375, 1], [6.375, 1.375, 1]]) / 100
N_SAMPLES = 2000
INDEX = Lcmv(regularization=0.0)
NOISE = white(32, 1.0)


def section(height: float) -> Array:
    side = np.arange(-7.125, 7.2, 0.25) / 100
    points = plane(side, side, height)
    return np.asarray(points[np.linalg.norm(points, axis=1) < 0.0715])


SECTION = section(0.01)


def _noisy(signal: Array, ratio: float, rng: np.random.Generator) -> Array:
    """The signal at a variance ratio over unit white noise, with that noise."""
    return np.asarray(
        signal * np.sqrt(ratio / np.mean(signal**2)) + rng.standard_normal(signal.shape)
    )


def pair(
    array: SensorArray, places: Array, alpha: float, ratio: float, seed: int, radial: bool
) -> Array:
    """Eq. 32, with radial moments, or with moments of equal variance in all three directions."""
    rng = np.random.default_rng(seed)
    second, own = rng.standard_normal((2, 3, N_SAMPLES))
    moments = np.array([alpha * second + np.sqrt(1 - alpha**2) * own, second])
    if radial:
        moments = unit(places)[:, :, None] * moments[:, :1]
    return _noisy(simulate.field(array, list(map(Dipole, places, moments))), ratio, rng)


def _read_as(claims: list[Claim], radial: bool) -> list[Claim]:
    """The paper gives no orientations, so its claims are judged under two readings."""
    reading = "radial" if radial else "free"
    return [replace(c, claim=c.claim.replace(":", f", {reading} moments:", 1)) for c in claims]


def _error(index: Array, places: Array) -> float:
    """The largest distance, in mm, from a source to the nearest of as many highest peaks."""
    found = SECTION[peaks(SECTION, index, len(places), 0.004)]
    return float(1e3 * np.linalg.norm(found[:, None] - places, axis=2).min(axis=0).max())


def noise_dome(seeds: int) -> tuple[list[Claim], Figure]:
    grid, (figure, all_axes) = section(0.0), panels(3, 3, 3.2)
    tops, spans = [], []
    for axes, name in zip(all_axes, ("eeg-32", "eeg-frontal"), strict=False):
        array = simulate.paper_array(name)
        noise, size = white(len(array.info["chs"]), 1.0), (len(array.info["chs"]), 10 * N_SAMPLES)
        draws = (np.random.default_rng(seed).standard_normal(size) for seed in range(seeds))
        indices = [values_of(solve(INDEX, array, data, noise, grid)) for data in draws]
        dome = values_of(solve(Lcmv(map="noise"), array, np.eye(size[0]), noise, grid))
        tops.append(grid[np.argmax(dome)])
        spans += [index.max() / index.min() for index in indices]
        draw_plane(
            axes,
            grid,
            dome / dome.max(),
            f"Fig. 1: noise spectrum, {name}",
            bottom=dome.min() / dome.max(),
        )
    draw_plane(all_axes[2], grid, indices[0], "Fig. 1c: activity index of noise")
    center, back, span = 1e3 * np.linalg.norm(tops[0]), 1e3 * tops[1][1], float(np.median(spans))
    return [
        claim(
            "Fig. 1a: the noise spectrum is a dome (its top from the centre, mm, under 30)",
            "a dome",
            center,
            center < 30,
        ),
        claim(
            "Fig. 1b: frontal electrodes move the top to the back (its y, mm, under −20)",
            "occipital",
            back,
            back < -20,
        ),
        claim(
            "Fig. 1c: the activity index of noise is flat (largest over smallest, under 1.1)",
            "flat",
            span,
            span < 1.1,
        ),
    ], figure


def references(array: SensorArray, seeds: int, radial: bool) -> list[Claim]:
    """A change of reference is a matrix on the channels, and the noise's whitener follows it."""
    nearness = np.linalg.norm(Field.of(array._head).at(CLOSE)[1], axis=(0, 1))
    models = [NOISE]
    for electrode in (np.argmax(nearness), np.argmin(nearness)):
        change = np.delete(np.eye(32) - np.eye(32)[electrode], electrode, axis=0)
        models.append(
            NoiseModel("spatial", np.linalg.solve(np.linalg.cholesky(change @ change.T), change))
        )
    spreads, shifts = [], []
    for seed in range(seeds):
        data = pair(array, CLOSE, 0, 9.5, seed, radial)
        indices = [values_of(solve(INDEX, array, data, model, SECTION)) for model in models]
        spreads.append(100 * np.ptp(np.max(indices, axis=1)) / np.max(indices))
        shifts.append(
            max(
                1e3 * np.linalg.norm(SECTION[index.argmax()] - CLOSE, axis=1).min()
                for index in indices
            )
        )
    spread, shift = float(np.median(spreads)), float(np.median(shifts))
    return [
        claim(
            "V-B: three references change the peak's height little (%, at most 15)",
            10,
            spread,
            spread <= 15,
            "Any electrode as reference takes the channels' common part away, and with it half "
            "of these sources' weakest field, which rules eq. 27. Which electrode does not matter.",
        ),
        claim(
            "V-B: with each reference the highest peak is at a source (mm, under 5)",
            "correct in all three",
            shift,
            shift < 5,
            _MERGED,
        ),
    ]


_MERGED = (
    "At this SNR the close pair merges, with moments of equal variance in three directions. It "
    "resolves with radial ones. The paper gives neither orientations nor how it defines SNR."
)


def correlated(array: SensorArray, seeds: int, radial: bool = False) -> tuple[list[Claim], Figure]:
    def indices(places: Array, alpha: float, ratio: float = 10) -> list[Array]:
        return [
            values_of(
                solve(INDEX, array, pair(array, places, alpha, ratio, s, radial), NOISE, SECTION)
            )
            for s in range(seeds)
        ]

    def error(maps: list[Array], places: Array) -> float:
        return float(np.median([_error(index, places) for index in maps]))

    figure, all_axes = panels(6, 3, 3.2)
    close, distant = (
        {alpha: indices(places, alpha) for alpha in (0, 0.5, 1)} for places in (CLOSE, DISTANT)
    )
    cases = [
        (p, alpha, maps[alpha][0])
        for p, maps in ((CLOSE, close), (DISTANT, distant))
        for alpha in maps
    ]
    for axes, (places, alpha, index) in zip(all_axes, cases, strict=True):
        draw_plane(
            axes,
            SECTION,
            index,
            f"Fig. 2: {'radial' if radial else 'free'} moments, α = {alpha}",
            places,
        )
    heights = {alpha: float(np.median(np.max(maps, axis=1))) for alpha, maps in distant.items()}
    resolving = next(
        (
            ratio
            for ratio in (2, 5, 10, 20, 40, 80, 160, 320)
            if error(indices(CLOSE, 0, ratio), CLOSE) < 5
        ),
        999,
    )
    between = float(
        np.median(
            [1e3 * abs(SECTION[index.argmax(), 1] - CLOSE[:, 1].mean()) for index in close[1]]
        ).round(6)
    )
    near, far, partly = (
        error(close[0], CLOSE),
        error(distant[0], DISTANT),
        error(distant[0.5], DISTANT),
    )
    return [
        claim(
            "Fig. 2a: close, uncorrelated sources give two peaks (error, mm, under 5)",
            "two clear peaks",
            near,
            near < 5,
            _MERGED,
        ),
        claim(
            "Fig. 2a: the variance ratio from which the close pair resolves (at most 10)",
            10,
            resolving,
            resolving <= 10,
            _MERGED,
        ),
        claim(
            "Fig. 2c: close, fully correlated sources merge (the peak from their middle, mm, "
            "under 8)",
            "one peak in the middle",
            between,
            between < 8,
        ),
        claim(
            "Fig. 2d: distant, uncorrelated sources give two peaks (error, mm, under 5)",
            "two distinct peaks",
            far,
            far < 5,
        ),
        claim(
            "Fig. 2e: partial correlation lowers the peaks and keeps their places (height over "
            "2d's)",
            "lower, still found",
            heights[0.5] / heights[0],
            heights[0.5] < heights[0] and partly < 5,
        ),
        claim(
            "Fig. 2f: distant, fully correlated sources cancel (height over 2d's, under 0.25)",
            "nearly cancel",
            heights[1] / heights[0],
            heights[1] < 0.25 * heights[0],
        ),
    ], figure


def covariances(array: SensorArray, seeds: int) -> tuple[list[Claim], Figure]:
    figure, all_axes = panels(6, 3, 3.2)
    ways, shares = ("trials", "latency", "average"), (0.8, 0.2)
    heights, offsets = np.zeros((2, 2, 3, seeds))
    pattern = simulate.field(array, [Dipole(CLOSE[0], np.eye(3))])
    for row, way, seed in np.ndindex(heights.shape):
        rng = np.random.default_rng(seed)
        repeated = np.sqrt(2 * shares[row]) * np.sin(2 * np.pi * np.arange(75) / 75)
        trials = _noisy(
            pattern @ (repeated + np.sqrt(1 - shares[row]) * rng.standard_normal((75, 3, 75))),
            10,
            rng,
        )
        method = Lcmv(covariance=ways[way], latency=0.004, regularization=0.0)
        index = values_of(
            solve(method, array, trials.mean(axis=0), white(32, 75**-0.5), SECTION, trials=trials)
        )
        heights[row, way, seed], offsets[row, way, seed] = index.max(), _error(index, CLOSE[:1])
        if seed == 0:
            draw_plane(
                all_axes[3 * row + way],
                SECTION,
                index,
                f"Fig. 3: {ways[way]}, {shares[row]:.0%} repeats",
                CLOSE[:1],
            )
    whole, single, average = np.median(heights[0] / heights[1], axis=1)
    worst = float(np.median(offsets, axis=2).max())
    return [
        claim(
            "Fig. 3: all three covariances find the source (the worst error, mm, under 5)",
            "found",
            worst,
            worst < 5,
        ),
        claim(
            "Fig. 3a, d: with all samples the mix does not matter (repeating over random, "
            "within a factor of 2)",
            "no difference",
            whole,
            0.5 < whole < 2,
            "The repeating part has one direction and the random part three, and eq. 27 is a "
            "ratio of traces.",
        ),
        claim(
            "Fig. 3b, e: one latency suits the random source (repeating over random, under 1)",
            "best if random",
            single,
            single < 1,
        ),
        claim(
            "Fig. 3c, f: the average suits the repeating source (repeating over random, above 1)",
            "best if repeating",
            average,
            average > 1,
        ),
    ], figure


def run(seeds: int = 20) -> Outcome:
    array = simulate.paper_array("eeg-32")
    parts = {
        "noise": noise_dome(seeds),
        "correlation": correlated(array, seeds),
        "radial": correlated(array, seeds, radial=True),
        "covariance": covariances(array, seeds),
    }
    claims = [
        *parts["noise"][0],
        *_read_as(references(array, seeds, False) + parts["correlation"][0], False),
        *_read_as(references(array, seeds, True) + parts["radial"][0], True),
        *parts["covariance"][0],
    ]
    settings = (
        f"Medians over {seeds} seeds, with {N_SAMPLES} samples and no regularisation. SNR is the "
        "ratio of variances over all electrodes. Free moments have equal variance in three "
        "directions; radial ones are fixed. The frontal montage has the 30 electrodes that the "
        "paper lists. x points right and y forward; circles mark the sources."
    )
    return Outcome(
        "Van Veen 1997: the LCMV beamformer",
        settings,
        claims,
        {name: part[1] for name, part in parts.items()},
    )
