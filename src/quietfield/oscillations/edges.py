"""Tests which edges leakage cannot explain, and bundles the edges caused by one coupling.

Leakage copies one true coupling onto many edges, which are called its images here. The evidence in
consecutive blocks of time is resampled, in the same way for all edges. The largest statistic over
edges then corrects for their number (Nichols and Holmes 2002).
"""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks
from quietfield.core.warning import warn
from quietfield.methods.fourier import Band
from quietfield.noise.trials import flipped_signs
from quietfield.oscillations.areas import Areas
from quietfield.oscillations.ends import coupled_areas
from quietfield.oscillations.evidence import Evidence, Windows, envelopes, lags
from quietfield.oscillations.signals import Signals

LEVEL = 0.05
DRAWS = 1999
# The fewest half-overlapping windows in a block: 2 s for lags, and 4 s for envelopes.
LAG_WINDOWS, ENVELOPE_WINDOWS = 3, 7
ENOUGH_BLOCKS = 14
FEWEST_RESAMPLED = 8  # blocks, for a bootstrap
# With so few skewed blocks the bootstrap's tail is too light, so the statistic is scaled down.
DISCOUNT = 0.9
MOST_BUNDLES = 30
WIDEST_END = 0.2  # the largest share of the areas that a placed bundle's end may have


@dataclass(frozen=True)
class Bundle:
    """One coupling. `ends` has the areas in which each of its sources may lie, the likeliest first.

    `edge` is its strongest edge, and `p_value` the least of its edges'. It is not `placed` if many
    areas fit an end equally well, as with a widespread or a weak coupling.
    """

    ends: tuple[list[int], list[int]]
    edge: tuple[int, int]
    p_value: float
    placed: bool

    @property
    def areas(self) -> tuple[int, int]:
        """The two areas to report: the likeliest ends, or else those of the strongest edge."""
        return (self.ends[0][0], self.ends[1][0]) if self.placed else self.edge


@dataclass(frozen=True, eq=False)
class EdgeTest:
    """`p_values` (areas, areas) are corrected over all edges, and are 1 where none was tested.

    `members` has each edge's number in `bundles`, from 1, and is 0 for an edge in none. A bundle
    holds the significant edges that are its images, and all edges between its two ends if it is
    placed. Without `has_power`, the data are too short for any edge to be likely to pass.
    """

    p_values: Array
    members: Array
    bundles: list[Bundle]
    has_power: bool


def edge_test(signals: Signals, areas: Areas, kind: str, band: Band, seed: int) -> EdgeTest:
    """Test the edges between separable areas. wPLI and imaginary coherence share one test."""
    rows, columns = np.nonzero(np.triu(areas.separable, 1))
    least = ENVELOPE_WINDOWS if kind == "envelope" else LAG_WINDOWS
    windows = Windows.of(signals, band, least)
    if windows.n_blocks < ENOUGH_BLOCKS:
        needed = signals.duration * ENOUGH_BLOCKS * least / windows.count
        warn("edge_test_weak", duration_s=signals.duration, needed_s=needed, kind=kind)
    evidence = (envelopes if kind == "envelope" else lags)(windows, band, rows, columns)
    resampled = _bootstrapped if kind == "envelope" else _sign_flipped
    statistics, maxima = resampled(evidence.values, seed)
    smaller = np.searchsorted(np.sort(maxima), statistics * (1 - 1e-5))
    p_values = np.where(statistics > 0, (len(maxima) - smaller) / len(maxima), 1.0)
    margins = statistics / max(float(np.quantile(maxima, 1 - LEVEL)), 1e-30)
    numbers, leads = _bundled(evidence, p_values <= LEVEL, margins)

    def square(values: Array, elsewhere: int) -> Array:
        found = np.full(areas.leakage.shape, elsewhere, values.dtype)
        found[rows, columns] = found[columns, rows] = values
        return found

    bundles = []
    for number, (edge, wedge) in enumerate(leads, 1):
        ends = coupled_areas(wedge, evidence.covariance, areas.probes)
        placed = max(map(len, ends)) <= max(2, WIDEST_END * len(areas.names))
        least_p = float(p_values[numbers == number].min())
        bundles.append(Bundle(ends, (int(rows[edge]), int(columns[edge])), least_p, placed))
    members = square(numbers, 0)
    for number, bundle in reversed(list(enumerate(bundles, 1))):
        if bundle.placed:
            members[np.ix_(*bundle.ends)] = members[np.ix_(*bundle.ends[::-1])] = number
    for number, bundle in enumerate(bundles, 1):
        members[bundle.edge] = members[bundle.edge[::-1]] = number
    np.fill_diagonal(members, 0)
    return EdgeTest(square(p_values, 1), members, bundles, windows.n_blocks >= ENOUGH_BLOCKS)


def _inflation(values: Array) -> Array:
    """√(1 + 2r), by which a correlation r between neighbouring blocks inflates their sum's spread.

    A narrow rhythm or a slow envelope makes neighbours similar, which resampling does not
    reproduce.
    """
    centred = values - values.mean(axis=1, keepdims=True)
    alike = np.sum(centred[:, 1:] * centred[:, :-1], axis=1) / _positive(np.sum(centred**2, axis=1))
    return np.asarray(np.sqrt(1 + 2 * np.maximum(alike, 0)))


def _sign_flipped(values: Array, seed: int) -> tuple[Array, Array]:
    """Each edge's statistic, and the largest over edges for the true signs and for random ones.

    The statistic is Σy / √Σy² over blocks, and the norm of that over the parts of the band.
    """
    scaled = values / np.sqrt(_positive(np.sum(values**2, axis=1, keepdims=True)))
    signs = np.sign(flipped_signs(values.shape[1], DRAWS, seed)).astype(np.float32)
    maxima = np.zeros(len(signs))
    for edges in blocks(values.shape[2], 256):
        drawn = np.sum((signs @ scaled[..., edges].astype(np.float32)) ** 2, axis=0)
        maxima = np.maximum(maxima, np.sqrt(drawn.max(axis=1)))
    return np.linalg.norm(scaled.sum(axis=1) / _inflation(values), axis=0), maxima


def _bootstrapped(values: Array, seed: int) -> tuple[Array, Array]:
    """Each edge's one-sided statistic, and the largest over edges in resamples of centred blocks.

    Products of powers are skewed, so their signs cannot be flipped. The first maximum stands for
    the data themselves, so that no p-value is zero.
    """
    count = values.shape[1]
    if count < FEWEST_RESAMPLED:
        return np.zeros(values.shape[2]), np.zeros(1)
    scaled = (values[0] / _positive(values[0].std(axis=0))).astype(np.float32)
    even = np.full(count, 1 / count)
    weights = np.random.default_rng([seed, 9]).multinomial(count, even, DRAWS) / count
    maxima = np.zeros(DRAWS)
    for edges in blocks(values.shape[2], 256):
        centred = scaled[:, edges] - scaled[:, edges].mean(axis=0)
        maxima = np.maximum(maxima, _skew_corrected(centred, weights).max(axis=1))
    statistics = DISCOUNT * _skew_corrected(scaled, even[None])[0] / _inflation(values)[0]
    return statistics, np.append(statistics.max(initial=0), maxima)


def _skew_corrected(values: Array, weights: Array) -> Array:
    """Hall's (1992) skewness-corrected t, √n·(u + g·u²/3 + g²·u³/27 + g/6n), as (draws, edges).

    u is the mean of `values` (n, edges) divided by their standard deviation, and g is their
    skewness, both under the `weights` (draws, n).
    """
    weights, count = weights.astype(np.float32), len(values)
    mean, square, cube = (weights @ values**power for power in (1, 2, 3))
    variance = np.maximum(square - mean * mean, 1e-4)
    deviation = np.sqrt(variance)
    skew = (cube - mean * (3 * variance + mean * mean)) / (variance * deviation)
    u = mean / deviation
    product = skew * u
    return np.asarray(
        count**0.5 * (u * (1 + product * (1 / 3 + product / 27)) + skew / (6 * count))
    )


def _positive(values: Array) -> Array:
    return np.asarray(np.where(values > 0, values, np.inf))


def _bundled(
    evidence: Evidence, significant: Array, margins: Array
) -> tuple[Array, list[tuple[int, Array]]]:
    """Each edge's bundle or 0, and each bundle's strongest edge with its matrix a·bᵀ − b·aᵀ.

    `margins` are the statistics divided by their threshold. The strongest significant edge starts a
    bundle. Its images are subtracted from all other edges, and the strongest that is still
    significant starts the next. Every other significant edge joins the bundle that explains most of
    it.
    """
    leads: list[tuple[int, Array]] = []
    explained = []
    left, is_open = np.ones(len(margins)), significant.copy()
    while is_open.any() and len(leads) < MOST_BUNDLES:
        edge = int(np.argmax(np.where(is_open, evidence.effects * left, -np.inf)))
        shares, wedge = evidence.images(edge)
        leads.append((edge, wedge))
        explained.append(shares)
        left = left - shares
        is_open &= margins * left >= 1
        is_open[edge] = False
    if not leads:
        return np.zeros(len(margins), int), leads
    numbers = (1 + np.argmax(explained, axis=0)) * significant
    numbers[[edge for edge, _ in leads]] = 1 + np.arange(len(leads))
    return numbers, leads
