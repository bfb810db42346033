"""Dynamic imaging of coherent sources (Gross 2001): a beamformer on the cross-spectrum."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, span, unit
from quietfield.base.errors import InputError, option, require_choice, require_range
from quietfield.base.records import SPARSE
from quietfield.core.details import Details
from quietfield.core.estimate import Estimate, SourceMap
from quietfield.core.source import Source
from quietfield.core.warning import warn
from quietfield.methods.linear.dics_filter import CommonFilter, Peak
from quietfield.methods.linear.dics_regions import covariances
from quietfield.methods.linear.dics_search import search
from quietfield.methods.linear.relative_power import relative_power
from quietfield.methods.problem import Method, Problem
from quietfield.methods.single import scan_single
from quietfield.methods.spectra import CrossSpectra, densities, share_passed
from quietfield.noise.model import Origin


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
    """DICS (Gross 2001): a beamformer that finds where band power differs from the noise's.

    One common filter is applied to both the data and the noise.

    Attributes:
        band: The rhythm's lowest and highest frequency, in Hz. The data are not filtered to it, and
            keep their own passband.
        regularization: The diagonal loading of the cross-spectrum, as a share of its mean
            eigenvalue. By default 0.05, and more if one component is strong enough to cancel
            itself.
        map: `change` is the change of power in dB. `relative-power` is the band's share of the
            data's power from 1 to 45 Hz, which needs no baseline and so suits resting data.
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

    def _required_band(self) -> tuple[float, float]:
        if self.band is None:
            band = option("band", python="qf.Dics(band=(8, 12))")
            raise InputError(f"dics needs the band of the rhythm, in Hz. Give it with {band}.")
        return self.band

    def solve(self, problem: Problem) -> Estimate:
        problem.unaveraged()
        band = self._required_band()
        rank = problem.noise.rank
        problem.require_count(rank // 2, f"the data have rank {rank}")
        spectra = problem.cross_spectra(band)
        _require_passed(band, problem.noise.origin)
        former = CommonFilter.of(problem, spectra, self.regularization)
        found, maxima, response = search(problem, spectra, former, self.false_alarm_rate)
        sides = spectra.real_sides
        # Sort by the change in dB. Sorting by amplitude would put a deep or poorly seen source
        # first.
        found.sort(key=lambda peak: -abs(np.log(peak.power(sides[0]) / peak.power(sides[1]))))
        if any(_is_not_dipolar(peak, problem, spectra, *sides) for peak in found):
            warn("pattern_not_dipolar")
        powers = [[peak.power(each) for each in sides] for peak in found]
        details = Rhythm(
            band_hz=band,
            tapers=spectra.n_tapers,
            segment_ms=spectra.seconds * 1e3,
            loading=float(former.loading),
            change_db=[float(10 * np.log10(data / noise)) for data, noise in powers],
            test=None if maxima is None else maxima.record(peak.statistic for peak in found),
            response=response,
        )
        details = _with_spectra(details, found, spectra)
        sources = []
        for peak in found:
            whole, of_noise = covariances(problem, spectra, former.precision, peak)
            moment = np.full(len(problem.times), _amplitude(peak, spectra, band, *sides))
            source = Source(peak.position, peak.orientation, moment, whole, p_value=peak.p_value)
            sources.append(dataclasses.replace(source, noise_covariance=of_noise))
        if self.map == "change":
            change = scan_single(former.field, problem.grid, lambda each: former.changes(each)[0])
            source_map = SourceMap("change of power (dB)", problem.grid, change)
        else:
            source_map = relative_power(problem, band)
        fit, rule = _fit(problem, found, *sides), former.rule(problem)
        return Estimate(sources, source_map, details=details, rule=rule, fit=fit)


def _amplitude(
    peak: Peak, spectra: CrossSpectra, band: tuple[float, float], data: Array, noise: Array
) -> float:
    """The amplitude of a sine wave with the power that the source gained or lost."""
    change = abs(peak.power(data) - peak.power(noise))
    return float(np.sqrt(2 * change / share_passed(spectra, band, peak.filter)))


def _require_passed(band: tuple[float, float], data: Origin) -> None:
    """Refuse a band that a filter has removed, since only leakage from other bands remains."""
    low, high = data.highpass or 0.0, data.lowpass or np.inf
    if band[0] >= 1.25 * high or band[1] <= 0.5 * low:
        raise InputError(
            f"The data were filtered to {low:g}–{high:g} Hz, which has removed the band "
            f"{band[0]:g}–{band[1]:g} Hz. Choose one within that, or give the unfiltered data."
        )
    if min(band[1], high) - max(band[0], low) < 0.75 * (band[1] - band[0]):
        warn("band_partly_filtered", band_hz=band, passband_hz=(low, high))


def _is_not_dipolar(
    peak: Peak, problem: Problem, spectra: CrossSpectra, data: Array, noise: Array
) -> bool:
    """Whether the peak's measured pattern differs from its dipole field by more than chance."""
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
    """The gof and chi2: the explained share of band power, and the residual over the noise's."""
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
