"""Dynamic imaging of coherent sources (Gross 2001): a beamformer on the cross-spectrum."""

import dataclasses
from dataclasses import dataclass
from math import comb
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, span, spectrum, unit
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError, option, require_choice, require_range
from quietfield.base.records import SPARSE
from quietfield.base.small import best_fit, trace
from quietfield.core.details import Details, ResponseTest
from quietfield.core.estimate import Estimate, SourceMap
from quietfield.core.source import Source, peak_sign
from quietfield.core.warning import warn
from quietfield.head.grid import peaks
from quietfield.head.model import Field
from quietfield.methods.counts import MOST_SOURCES, check_count, is_inside
from quietfield.methods.linear import beamformer
from quietfield.methods.linear.relative_power import relative_power
from quietfield.methods.problem import COARSE_SPACING, Method, Problem
from quietfield.methods.refine import refine
from quietfield.methods.single import orthonormal, scan_single, weighted_grams
from quietfield.methods.spectra import CrossSpectra, densities, share_passed
from quietfield.noise.maxima import Maxima
from quietfield.noise.model import Origin, mixing
from quietfield.noise.rank import type_scale

PERMUTATIONS = 199
LOADING = 0.05, 0.01  # of the mean eigenvalue, and of the largest


@dataclass(frozen=True, eq=False)
class Beamformer:
    """The common filter, in axes where both cross-spectra are diagonal and their pool is I.

    `to_axes` takes channels there, and `field` gives the filters there, but for their scale.
    `powers` (2, axes) are the data's and the noise's. `precision` is the loaded pool's inverse.
    """

    to_axes: Array
    field: Field
    powers: Array
    precision: Array
    loading: float
    falls: bool  # whether a fall is a source; against other bands it is none

    @classmethod
    def of(cls, problem: Problem, spectra: CrossSpectra, share: float | None) -> "Beamformer":
        """Nothing here tells data from noise, not even the whitener, so labels can be permuted."""
        data, noise = spectra.mean(spectra.is_data), spectra.mean(~spectra.is_data)
        pool = np.average([data, noise], 0, np.bincount(~spectra.is_data, spectra.weights))
        rows = mixing(problem.noise) @ problem.noise.whitener
        types = np.array(problem.noise.origin.ch_types or [""] * len(rows))
        rows *= type_scale(np.sum(rows @ pool * rows, axis=1), types)[:, None]
        values, vectors = spectrum(rows @ pool @ rows.T)
        values, rows = values[: problem.noise.rank], vectors[:, : problem.noise.rank].T @ rows
        loading = LOADING[0] * values.mean() + LOADING[1] * values[0]
        loading = loading if share is None else share * values.mean()
        kept = values > 1e-11 * values[0]
        if not (loading or kept.all()):
            raise InputError("The cross-spectrum is singular. Raise regularization, or unset it.")
        white = rows[kept] / np.sqrt(values[kept, None])
        turn = spectrum(white @ data @ white.T)[1].T
        to_axes = turn @ white
        powers = np.array([np.sum(to_axes @ each * to_axes, axis=1) for each in (data, noise)])
        passed = turn * (values / (values + loading))[kept] @ white
        precision = rows.T / (values + loading) @ rows
        field = Field.of(problem.head, passed)
        powers, falls = np.maximum(powers, 1e-12), spectra.sides[1].passband is None
        return cls(to_axes, field, powers, precision, loading / values.mean(), falls)

    def changes(self, filters: Array) -> tuple[Array, Array]:
        """At each point the largest change, in dB and signed, and the direction that has it."""
        data, noise = weighted_grams(filters, self.powers)
        floor = 10 * np.finfo(filters.dtype).eps
        (rise, up), (fall, down) = (
            best_fit(data, noise, floor * trace(noise)),
            best_fit(noise, data, floor * trace(data)),
        )
        size = 10 * np.log10(np.maximum(np.maximum(rise, fall), 1))
        return np.where(rise >= fall, size, -size), np.where((rise >= fall)[:, None], up, down)

    def sizes(self, filters: Array) -> Array:
        change = self.changes(filters)[0]
        return np.asarray(np.abs(change) if self.falls else np.maximum(change, 0))

    def rule(self, problem: Problem) -> beamformer.Beamformer:
        """The common filter at any point, for whitened data."""
        to_channels = mixing(problem.noise)
        return beamformer.Beamformer.of_precision(to_channels.T @ self.precision @ to_channels)

    def unit_gain(self, field: Array) -> Array:
        """The filter that passes a dipole's field unchanged, and as little else as it can."""
        return np.asarray(beamformer.unit_gain_filters(field[None, None], self.precision)[0, 0])


@dataclass(frozen=True, eq=False)
class Peak:
    """`field` and `filter` are on the channels."""

    position: Array
    orientation: Array
    field: Array
    filter: Array
    statistic: float
    p_value: float | None

    def power(self, cross_spectrum: Array) -> float:
        return float(self.filter @ cross_spectrum @ self.filter)


@dataclass(frozen=True, kw_only=True)
class Rhythm(Details):
    """Each source's change of power in the band, and its spectrum in the data and in the noise."""

    band_hz: tuple[float, float]
    tapers: int
    segment_ms: float
    loading: float
    change_db: list[float]
    spectrum_hz: list[float] | None = dataclasses.field(default=None, metadata=SPARSE)
    spectrum_data: list[list[float]] | None = dataclasses.field(default=None, metadata=SPARSE)
    spectrum_noise: list[list[float]] | None = dataclasses.field(default=None, metadata=SPARSE)


@dataclass(frozen=True, kw_only=True)
class Dics(Method):
    """Where the power in a band differs from the noise's, through one filter for both.

    Attributes:
        band: The rhythm's lowest and highest frequency, in Hz. It is no filter: the data keep
            their own passband.
        regularization: What is added to the cross-spectrum's diagonal, as a share of its mean.
            By default 0.05, and more where one component is strong enough to cancel itself.
        map: `change` is the change of power in dB. `relative-power` is the band's share of the
            data's power from 1 to 45 Hz, which needs no baseline, and so suits resting data.
    """

    name: ClassVar[str] = "dics"
    details_type: ClassVar[type[Details]] = Rhythm
    on_average: ClassVar[bool] = False
    needs_noise: ClassVar[bool] = False

    band: tuple[float, float] | None = None
    regularization: float | None = None
    map: str = "change"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("map", self.map, ("change", "relative-power"))
        if self.regularization is not None:
            require_range("regularization", self.regularization, 0.0)
        if self.band is None:
            return
        try:
            low, high = map(float, self.band)
        except (TypeError, ValueError):
            low, high = np.nan, np.nan
        if not 0 <= low < high < np.inf:
            raise InputError(
                f"The band of dics must be two rising frequencies in Hz, not {self.band!r}."
            )
        object.__setattr__(self, "band", (low, high))

    def solve(self, problem: Problem) -> Estimate:
        problem.unaveraged()
        if self.band is None:
            band = option("band", python="qf.Dics(band=(8, 12))")
            raise InputError(f"dics needs the band of the rhythm, in Hz. Give it with {band}.")
        rank = problem.noise.rank
        problem.require_count(rank // 2, f"the data have rank {rank}")
        spectra = problem.cross_spectra(self.band)
        _require_passed(self.band, problem.noise.origin)
        former = Beamformer.of(problem, spectra, self.regularization)
        found, maxima, response = _search(problem, spectra, former, self.false_alarm_rate)
        sides = spectra.mean(spectra.is_data), spectra.mean(~spectra.is_data)
        found.sort(key=lambda peak: -abs(np.diff([peak.power(each) for each in sides])[0]))
        if any(_is_no_dipole(peak, problem, spectra, *sides) for peak in found):
            warn("pattern_not_dipolar")
        powers = [[peak.power(each) for each in sides] for peak in found]
        details = Rhythm(
            band_hz=self.band,
            tapers=spectra.n_tapers,
            segment_ms=spectra.seconds * 1e3,
            loading=float(former.loading),
            change_db=[float(10 * np.log10(data / noise)) for data, noise in powers],
            test=None if maxima is None else maxima.record(peak.statistic for peak in found),
            response=response,
        )
        details = _with_spectra(details, found, spectra)
        sources = [
            Source(
                peak.position,
                peak.orientation,
                np.full(len(problem.times), np.sqrt(2 * abs(data - noise) / passed)),
                p_value=peak.p_value,
            )
            for peak, (data, noise) in zip(found, powers, strict=True)
            for passed in [share_passed(spectra, self.band, peak.filter)]
        ]
        if self.map == "change":
            change = scan_single(former.field, problem.grid, lambda each: former.changes(each)[0])
            source_map = SourceMap("change of power (dB)", problem.grid, change)
        else:
            source_map = relative_power(problem, self.band)
        fit, rule = _fit(problem, found, *sides), former.rule(problem)
        return Estimate(sources, source_map, details=details, rule=rule, fit=fit)


def _require_passed(band: tuple[float, float], data: Origin) -> None:
    """What a filter has left of a band is the leakage of others."""
    low, high = data.highpass or 0.0, data.lowpass or np.inf
    if band[0] >= 1.25 * high or band[1] <= 0.5 * low:
        raise InputError(
            f"The data were filtered to {low:g}–{high:g} Hz, which has removed the band "
            f"{band[0]:g}–{band[1]:g} Hz. Choose one within that, or give the unfiltered data."
        )
    if min(band[1], high) - max(band[0], low) < 0.75 * (band[1] - band[0]):
        warn("band_partly_filtered", band_hz=band, passband_hz=(low, high))


def _search(
    problem: Problem, spectra: CrossSpectra, former: Beamformer, false_alarm_rate: float
) -> tuple[list[Peak], Maxima | None, ResponseTest | None]:
    """Sources one by one. All filters are made blind to each, so that it is counted once.

    They are blind to its measured pattern, so an error of the head model leaves nothing of it.
    """
    labels, asked = _labels(spectra, problem.seed, false_alarm_rate), problem.n_sources
    if labels is None and asked is None:
        fewest = next(n for n in range(2, 20) if comb(2 * n, n) * false_alarm_rate >= 3)
        raise InputError(
            f"There are too few trials to test a rhythm against the noise. Give {fewest} or more "
            f"of each, or the number of sources ({option('sources', python='n_sources=')})."
        )
    points = problem.grid[problem.coarse]
    filters = scan_single(former.field, points, lambda each: each)
    samples = (former.to_axes @ np.hstack(spectra.factors)).astype(np.float32)
    most = min(MOST_SOURCES, problem.noise.rank // 2) if asked is None else asked
    found: list[Peak] = []
    first, response, blind = None, None, np.eye(len(samples))
    for turn in range(min(3 * most, len(samples) - filters.shape[1])):
        rest = (
            (filters.reshape(-1, len(blind)) @ blind.astype(np.float32)).reshape(filters.shape)
            if turn
            else filters
        )
        sizes, best, p_value = former.sizes(rest), 0.0, None
        if labels is not None:
            statistics = permuted_statistics(rest, samples, spectra, labels)
            origin = f"labels permuted between the data and {spectra.sides[1].origin}"
            maxima = Maxima(statistics[:, 1:].max(axis=0), origin, false_alarm_rate)
            first, best = first or maxima, float(statistics[sizes > 0, 0].max(initial=0))
            p_value = maxima.p_value(best * (1 - 1e-6))
            if response is None:
                response = ResponseTest(p_value, origin, len(labels) - 1, True, false_alarm_rate)
            if p_value <= false_alarm_rate:
                sizes = sizes * (statistics[:, 0] >= maxima.threshold)
            elif asked is None:
                break
        starts = points[peaks(points, sizes, 3, 1.8 * max(COARSE_SPACING, problem.spacing))]
        position, orientation, own = _climb(problem, former, blind, starts)
        pattern = own * (former.powers[0] - former.powers[1])
        blind = blind - np.outer(pattern, own) / (pattern @ own)
        if is_inside(problem, position) and all(
            np.linalg.norm(position - each.position) > problem.spacing for each in found
        ):
            field = Field.of(problem.head).patterns(position, orientation)[0]
            found.append(Peak(position, orientation, field, former.unit_gain(field), best, p_value))
        if len(found) == most:
            break
    check_count(len(found), asked)
    return found, first, response


def _labels(spectra: CrossSpectra, seed: int, false_alarm_rate: float) -> Array | None:
    """(1 + permutations, groups): which groups count as data, the true labels first."""
    is_data = spectra.is_data
    if comb(len(is_data), int(is_data.sum())) * false_alarm_rate < 3:
        return None
    rng = np.random.default_rng([seed, 3])
    count = max(PERMUTATIONS, round(2 / false_alarm_rate) - 1)
    return np.vstack([is_data, rng.permuted(np.tile(is_data, (count, 1)), axis=1)])


def permuted_statistics(
    filters: Array, samples: Array, spectra: CrossSpectra, labels: Array
) -> Array:
    """(points, labellings): the squared difference of the two sides' power, over its variance.

    The power is the k × k matrix of each point's filters, which are scaled to give I in the pool.
    """
    weights, k = spectra.weights, filters.shape[1]
    edges = np.cumsum([0, *(factor.shape[1] for factor in spectra.factors[:-1])])
    share = labels @ weights / weights.sum()
    contrasts = (labels.T / np.sqrt(share * (1 - share))).astype(np.float32)

    def one(block: slice) -> Array:
        scaled = orthonormal(filters[block])
        outputs = (scaled.reshape(-1, len(samples)) @ samples).reshape(len(scaled), k, -1)
        squares = np.zeros((len(scaled), len(labels)), np.float32)
        variance = np.zeros(len(scaled), np.float32)
        for i, j in zip(*np.triu_indices(k), strict=True):
            power = np.add.reduceat(outputs[:, i] * outputs[:, j], edges, axis=1)
            power -= np.outer(power.sum(axis=1), weights / weights.sum()).astype(np.float32)
            squares += (1 + (i != j)) * (power @ contrasts) ** 2
            variance += (1 + (i != j)) * np.sum(power**2, axis=1)
        return np.asarray(squares / np.where(variance > 0, variance, np.inf)[:, None])

    return np.concatenate(parallel_map(one, blocks(len(filters), 128)))


def _climb(
    problem: Problem, former: Beamformer, blind: Array, starts: Array
) -> tuple[Array, Array, Array]:
    """The largest change near the starts: its place, its orientation and its filter."""
    field = former.field.through(blind.T)

    def cost(points: Array, _: Array | None = None) -> Array:
        return np.asarray(10 ** (-former.sizes(field.at(points)[1]) / 10)).reshape(
            points.shape[:-1]
        )

    distances = np.linalg.norm(problem.grid - starts[:, None], axis=2)
    around = [problem.grid[np.argsort(each)[:100]] for each in distances]
    points, costs = refine(problem, np.array([near[cost(near).argmin()] for near in around]), cost)
    position = points[costs.argmin()]
    axes, filters = field.at(position)
    direction = former.changes(filters)[1][0]
    orientation = unit(direction @ axes[0])  # a rhythm has no sign
    return position, orientation * peak_sign(orientation), direction @ filters[0]


def _is_no_dipole(
    peak: Peak, problem: Problem, spectra: CrossSpectra, data: Array, noise: Array
) -> bool:
    """Whether much of the peak's measured pattern lies off its field, and not by chance."""
    whitener = problem.noise.whitener
    pattern, field = whitener @ (data - noise) @ peak.filter, unit(whitener @ peak.field)
    counts = 2 * spectra.n_tapers * np.bincount(~spectra.is_data, spectra.weights)
    rest = whitener - np.outer(field, field @ whitener)
    chance = sum(
        peak.power(side) * np.sum(rest @ side * rest) / count
        for side, count in zip((data, noise), counts, strict=True)
    )
    along = (pattern @ field) ** 2
    return bool(pattern @ pattern - along > 4 * chance + along / 3)


def _fit(problem: Problem, found: list[Peak], data: Array, noise: Array) -> tuple[float, float]:
    """The sources' share of the band's whitened power, and the rest over the noise's rest."""
    whitener = rest = problem.noise.whitener
    if found:
        basis = span(whitener @ np.transpose([peak.field for peak in found]))
        rest = whitener - basis @ (basis.T @ whitener)
    whole, left = np.sum(whitener @ data * whitener), np.sum(rest @ data * rest)
    return float(1 - left / whole), float(left / np.sum(rest @ noise * rest))


def _with_spectra(rhythm: Rhythm, found: list[Peak], spectra: CrossSpectra) -> Rhythm:
    """Each source's spectrum in the data and in the noise, to well past the band."""
    if not found:
        return rhythm
    filters = np.array([peak.filter for peak in found])
    data, noise = (densities(side, filters, spectra.seconds) for side in spectra.sides)
    count = min(
        data.shape[1], noise.shape[1], int(2.5 * rhythm.band_hz[1] * spectra.seconds) + 2, 500
    )
    return dataclasses.replace(
        rhythm,
        spectrum_hz=(np.arange(1, count) / spectra.seconds).tolist(),
        spectrum_data=data[:, 1:count].tolist(),
        spectrum_noise=noise[:, 1:count].tolist(),
    )
