"""A fitted source, and the region in which it may lie."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quietfield.base.arrays import Array, gram

CHI2_95 = 7.814727903251179  # the 95th percentile of χ² with three degrees of freedom
# Two estimates within this many metres of each other are taken for one source, since MEG and EEG
# seldom tell such neighbours apart.
SAME_SOURCE = 0.02


def region_volume(covariance: Array) -> Array:
    """The volume of the 95 % ellipsoid of each covariance."""
    return np.asarray(4 / 3 * np.pi * np.sqrt(CHI2_95**3 * np.abs(np.linalg.det(covariance))))


@dataclass(frozen=True, eq=False)
class Region:
    """Where a source may lie, as `points` (n, 3) in the head frame whose `weights` sum to 1."""

    points: Array = field(repr=False)
    weights: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Source:
    """One source, as a current dipole in SI units and the head frame.

    An attribute that the method cannot estimate is None.

    Attributes:
        position: x, y and z, in metres.
        orientation: A unit vector. Its sign makes the largest sample of `moment` positive.
        moment: The time course along `orientation`, in A·m.
        covariance: (3, 3), the uncertainty of the position, in m². The 95 % region is the ellipsoid
            (x − position)ᵀ covariance⁻¹ (x − position) ≤ 7.81. It says where the source's centre
            lies, not how large the source is.
        probability: The probability that the source exists, or for a given site that it is active.
        p_value: The chance that noise alone gives a source that is as strong.
        active: The first and last time of activity, in seconds.
        moment_band: (2, times), the 95 % credible band of `moment`.
        noise_covariance: The part of `covariance` that is due to noise. The rest is due to errors
            of the head model and to the source's extent.
        region: The possible positions as weighted points. These can show what an ellipsoid cannot,
            such as two separate peaks.
        onset: When the source begins, in seconds. None if it is active at the window's start.
        onset_interval: The 95 % interval of `onset`.
        extent: The area of active cortex, in m².
        extent_interval: The 90 % interval of `extent`.
        site: For a source at a given site, that site's index, counted from 0.
    """

    position: Array
    orientation: Array
    moment: Array = field(repr=False)
    covariance: Array | None = field(default=None, repr=False)
    probability: float | None = None
    p_value: float | None = None
    active: tuple[float, float] | None = None
    moment_band: Array | None = field(default=None, repr=False)
    noise_covariance: Array | None = field(default=None, repr=False)
    region: Region | None = field(default=None, repr=False)
    onset: float | None = None
    onset_interval: tuple[float, float] | None = None
    extent: float | None = None
    extent_interval: tuple[float, float] | None = None
    site: int | None = None

    @property
    def amplitude(self) -> float:
        """The peak of the moment, in A·m."""
        return float(np.abs(self.moment).max())

    @property
    def region_volume(self) -> float | None:
        """The volume of the 95 % region, in m³."""
        return None if self.covariance is None else float(region_volume(self.covariance))


def reported_order(sources: Sequence[Source]) -> list[int]:
    """Given sites come first and keep their order. Free sources follow, the strongest first."""
    keys = [(np.inf if each.site is None else each.site, -each.amplitude) for each in sources]
    return sorted(range(len(keys)), key=keys.__getitem__)


def peak_sign(moment: Array) -> float:
    return -1.0 if moment[np.argmax(np.abs(moment))] < 0 else 1.0


def signed(position: Array, orientation: Array, moment: Array, **more: Any) -> Source:
    sign = peak_sign(moment)
    return Source(np.array(position), sign * orientation, sign * moment, **more)


def along_main_axis(
    position: Array, axes: Array, moments: Array, covariance: Array | None = None
) -> Source:
    """The fixed dipole that best approximates `moments` (k, times) along `axes` (k, 3)."""
    direction = np.linalg.eigh(gram(moments))[1][:, -1]
    return signed(position, direction @ axes, direction @ moments, covariance=covariance)
