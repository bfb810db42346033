"""What an analysis of rhythms found, as plain data, and its tidy tables."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, in_python, listing, require_choice
from quietfield.base.records import SPARSE, from_dict
from quietfield.core.diagnostic import Diagnostic
from quietfield.methods.fourier import Band
from quietfield.oscillations.areas import Areas
from quietfield.oscillations.bands import BANDS, SLACK, Coverage, as_band, in_hz
from quietfield.oscillations.connectivity import KINDS, connectivity
from quietfield.oscillations.edges import EdgeTest, edge_test
from quietfield.oscillations.power import Shapes, Spectra, shapes, welch
from quietfield.oscillations.signals import Signals
from quietfield.oscillations.wavelets import TimeFrequency, time_frequency
from quietfield.prepare.heads.description import HeadDescription
from quietfield.prepare.setup import Eyes
from quietfield.results.filters import Filters
from quietfield.results.run import Provenance

Rows = list[dict[str, Any]]
NAM2 = 1e18  # nAm² in one (A·m)²
BUNDLE_COLUMNS = (
    "kind", "band", "bundle", "area_1", "area_2", "p_value", "edges", "placed", "candidates_1",
    "candidates_2", "strongest_edge", "strongest_value",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class RhythmRun(Provenance):
    """The record of an analysis of rhythms.

    `options` are the keywords of `rhythms` that were not at their defaults. `segments` counts all
    of the recording's segments, and `left_out` lists those that were rejected as artefacts.
    """

    versions: dict[str, str]
    options: dict[str, Any]
    seed: int
    channels: list[str]
    channel_types: list[str]
    rank: int
    sfreq_hz: float
    passband_hz: tuple[float, float]
    segments: int
    left_out: list[int]
    head_model: HeadDescription
    eyes: Eyes | None = field(default=None, metadata=SPARSE)


@dataclass(frozen=True, eq=False, repr=False)
class RhythmFindings:
    """One signal for each atlas area, from which spectra and connectivity are computed on request.

    Attributes:
        bands: Each band's lowest and highest frequency in Hz, by name.
        broadband: The range of the spectra in Hz. Relative power is a share of the power in it.
        warnings: The warnings, as text.
        diagnostics: The code and the values of each warning.
        run: The versions, options, channels, head model and segments that were used.
    """

    bands: dict[str, Band]
    broadband: Band
    warnings: list[str]
    diagnostics: list[Diagnostic]
    run: dict[str, Any]
    _areas: Areas
    _signals: Signals
    _filters: Filters

    def __repr__(self) -> str:
        duration = self._signals.duration
        return f"<Rhythms of {len(self.names)} areas: {duration:.0f} s, {in_hz(self.broadband)}>"

    @property
    def names(self) -> list[str]:
        """The areas' names, in the order of all arrays."""
        return list(self._areas.names)

    def power(self, band: str | Band, relative: bool = False) -> Array:
        """Each area's power in a band, in (A·m)², or with `relative` its share of all power."""
        found = self._spectra.power(self._band(band))
        return found / self._spectra.power(self.broadband) if relative else found

    @property
    def _run(self) -> RhythmRun:
        return from_dict(RhythmRun, self.run)

    @cached_property
    def _spectra(self) -> Spectra:
        return welch(self._signals, self.broadband)

    @cached_property
    def _shapes(self) -> Shapes:
        return shapes(self._spectra)

    @cached_property
    def _induced(self) -> TimeFrequency | None:
        """Induced power, if there are trials long enough for a wavelet on both sides of time 0."""
        if self._signals.onsets is not None:
            return None
        try:
            with computing():
                found = time_frequency(self._signals, self.broadband, "induced", None, None, "auto")
        except InputError:
            return None
        return found if found.times[0] < 0 < found.times[-1] else None

    def _change(self, band: str | Band) -> Array | None:
        """(areas,): the band's mean induced power after time 0, in dB against the baseline."""
        found, (low, high) = self._induced, self._band(band)
        if found is None:
            return None
        inside = (low <= found.frequencies) & (found.frequencies <= high)
        after = found.values[:, inside][..., found.times > 0]
        return after.mean(axis=(1, 2)) if inside.any() else None

    @cached_property
    def _networks(self) -> dict[tuple[str, Band], Array]:
        return {}

    @cached_property
    def _tests(self) -> dict[tuple[bool, Band], EdgeTest]:
        return {}

    def _matrix(self, kind: str, band: str | Band) -> Array:
        require_choice("kind of connectivity", kind, KINDS)
        if (key := (kind, self._band(band))) not in self._networks:
            with computing():
                self._networks[key] = connectivity(self._signals, *key)
        return self._networks[key]

    def _test(self, kind: str, band: str | Band) -> EdgeTest:
        require_choice("kind of connectivity", kind, KINDS)
        if (key := (kind == "envelope", self._band(band))) not in self._tests:
            with computing():
                self._tests[key] = edge_test(
                    self._signals, self._areas, kind, key[1], self._run.seed
                )
        return self._tests[key]

    def _band(self, band: str | Band) -> Band:
        """A band's frequencies. One that these data cannot measure is refused with the cause."""
        if isinstance(band, str) and band in self.bands:
            return self.bands[band]
        if isinstance(band, str) and band not in BANDS:
            raise InputError(
                f"Unknown band {band!r}. Give two frequencies in Hz, or one of: "
                f"{listing(self.bands)}."
            )
        found = BANDS[band] if isinstance(band, str) else as_band(band)
        Coverage(self._run.passband_hz, self._signals.seconds, self._signals.duration).require(
            found
        )
        if found[0] < SLACK * self.broadband[0] or SLACK * found[1] > self.broadband[1]:
            raise InputError(
                f"The band {in_hz(found)} reaches outside the {in_hz(self.broadband)} that were "
                f"analysed. Analyse the recording again with that band{in_python(' among bands=')}."
            )
        return found

    def _band_name(self, band: str | Band) -> str:
        found = self._band(band)
        return next((name for name, own in self.bands.items() if own == found), in_hz(found))

    @property
    def _usual_band(self) -> str:
        return "alpha" if "alpha" in self.bands else next(iter(self.bands))


def power_rows(found: RhythmFindings) -> Rows:
    powers = {name: (found.power(name), found.power(name, True)) for name in found.bands}
    return [
        {
            "area": area,
            "band": name,
            "low_hz": low,
            "high_hz": high,
            "power_nam2": float(powers[name][0][index] * NAM2),
            "relative_power": float(powers[name][1][index]),
        }
        for index, area in enumerate(found.names)
        for name, (low, high) in found.bands.items()
    ]


def spectrum_rows(found: RhythmFindings) -> Rows:
    spectra = found._spectra
    return [
        {"area": area, "frequency_hz": hertz, "density_nam2_per_hz": value * NAM2}
        for area, density in zip(found.names, spectra.density.tolist(), strict=True)
        for hertz, value in zip(spectra.frequencies.tolist(), density, strict=True)
    ]


def peak_rows(found: RhythmFindings) -> Rows:
    fit = found._shapes
    columns = {
        "peak_hz": fit.peak,
        "peak_db": fit.height,
        "aperiodic_exponent": fit.exponent,
        "aperiodic_offset_log10_nam2_per_hz": fit.offset + np.log10(NAM2),
        "r_squared": fit.r_squared,
    }
    return [
        {"area": area}
        | {
            key: float(own[index]) if np.isfinite(own[index]) else None
            for key, own in columns.items()
        }
        for index, area in enumerate(found.names)
    ]


def resolution_rows(found: RhythmFindings) -> Rows:
    areas = found._areas
    merged = ~areas.separable & ~np.eye(len(areas.names), dtype=bool)
    return [
        {"area": area}
        | {f"mni152_{axis}_mm": float(1e3 * at) for axis, at in zip("xyz", centre, strict=True)}
        | {"own_share": float(share)}
        | {"inseparable_from": "; ".join(areas.names[other] for other in np.flatnonzero(others))}
        for area, centre, share, others in zip(
            areas.names, areas.centres, areas.own_share, merged, strict=True
        )
    ]


def edge_rows(found: RhythmFindings, kind: str, band: str | Band) -> Rows:
    values, test, names = found._matrix(kind, band), found._test(kind, band), found.names
    separable, name = found._areas.separable, found._band_name(band)
    return [
        {
            "kind": kind,
            "band": name,
            "area_1": names[i],
            "area_2": names[j],
            "value": float(values[i, j]),
            "p_value": float(test.p_values[i, j]),
            "bundle": int(test.members[i, j]) or None,
            "separable": bool(separable[i, j]),
        }
        for i, j in zip(*np.triu_indices(len(names), 1), strict=True)
    ]


def bundle_rows(found: RhythmFindings, kind: str, band: str | Band) -> Rows:
    values, test, names = found._matrix(kind, band), found._test(kind, band), found.names
    return [
        {
            "kind": kind,
            "band": found._band_name(band),
            "bundle": number,
            "area_1": names[bundle.areas[0]],
            "area_2": names[bundle.areas[1]],
            "p_value": bundle.p_value,
            "edges": int(np.sum(test.members == number)) // 2,
            "placed": bundle.placed,
            "candidates_1": "; ".join(names[area] for area in bundle.ends[0]),
            "candidates_2": "; ".join(names[area] for area in bundle.ends[1]),
            "strongest_edge": "; ".join(names[area] for area in bundle.edge),
            "strongest_value": float(values[bundle.edge]),
        }
        for number, bundle in enumerate(test.bundles, 1)
    ]
