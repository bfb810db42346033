"""Frequency bands, and whether a recording can measure them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from quietfield.base.errors import InputError, in_python, option
from quietfield.core.warning import warn
from quietfield.methods.fourier import Band

BANDS: dict[str, Band] = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, 45.0),
}
BROADBAND = (1.0, 45.0)  # relative power is a share of this range, widened to hold every band
# A band's lowest frequency needs this many cycles in one segment, and in the whole recording.
SEGMENT_CYCLES = 2
RECORDING_CYCLES = 10
SLACK = 0.99  # a segment may lack a sample


def as_band(value: object, what: str = "A band") -> Band:
    """Parse two rising frequencies, or raise an InputError."""
    try:
        low, high = map(float, () if isinstance(value, str) else value)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 < low < high < np.inf:
        raise InputError(
            f"{what} must be two rising frequencies above 0 Hz, such as 8 and 13, not {value!r}."
        )
    return low, high


def as_bands(given: object) -> dict[str, Band]:
    """The user's bands by name."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f"bands must map names to frequencies in Hz, such as {{'mu': (8, 12)}}, not {given!r}."
        )
    return {str(name): as_band(band, f"The band {name}") for name, band in given.items()}


def in_hz(band: Band) -> str:
    return f"{band[0]:.3g}–{band[1]:.3g} Hz"


@dataclass(frozen=True)
class Coverage:
    """What a recording can measure. `segment` and `duration` are in seconds."""

    passband: Band
    segment: float
    duration: float

    @property
    def lowest(self) -> float:
        """The lowest frequency that the filter passes and that a segment resolves."""
        resolved = np.ceil(2 * SLACK * SEGMENT_CYCLES / self.segment) / 2
        return max(self.passband[0], float(resolved))

    def require(self, band: Band) -> None:
        """Refuse a band that was asked for, and that the recording cannot measure as a whole."""
        low, high = band
        if low < SLACK * self.passband[0] or SLACK * high > self.passband[1]:
            raise InputError(
                f"The band {in_hz(band)} reaches outside {in_hz(self.passband)}, which is what "
                "the data's filter and sampling rate pass. Choose a band within that, or give "
                "data that were filtered more widely."
            )
        if low * self.segment < SLACK * SEGMENT_CYCLES:
            raise InputError(
                f"The epochs or unbroken stretches last {self.segment:.3g} s, which is too short "
                f"for the band {in_hz(band)}. Give {SEGMENT_CYCLES / low:.3g} s or more, or choose "
                "a higher band."
            )
        if low * self.duration < SLACK * RECORDING_CYCLES:
            higher = in_python(f", or choose higher bands with {option('bands')}")
            raise InputError(
                f"The recording has {self.duration:.3g} s of usable data, which is too short for "
                f"the band {in_hz(band)}. Give {RECORDING_CYCLES / low:.3g} s or more{higher}."
            )

    def clipped(self, band: Band) -> Band:
        return max(band[0], self.lowest), min(band[1], self.passband[1])

    def usual_bands(self) -> dict[str, Band]:
        """`BANDS`, narrowed to what can be measured. One that loses over half is left out."""
        kept = {}
        for name, (low, high) in BANDS.items():
            clipped = self.clipped((low, high))
            if clipped[1] - clipped[0] >= (high - low) / 2:
                kept[name] = clipped
        if changed := [name for name in BANDS if kept.get(name) != BANDS[name]]:
            warn(
                "bands_narrowed",
                narrowed={name: kept[name] for name in changed if name in kept},
                left_out=[name for name in changed if name not in kept],
                passband_hz=self.passband,
                segment_s=self.segment,
            )
        return kept

    def broadband(self, bands: Mapping[str, Band]) -> Band:
        """The range of the spectra: what can be measured of `BROADBAND`, and all of `bands`."""
        ranges = [*bands.values(), self.clipped(BROADBAND)]
        lows, highs = zip(*(each for each in ranges if each[0] < each[1]), strict=True)
        return min(lows), max(highs)
