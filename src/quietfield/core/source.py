"""A dipole, and its region."""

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
    """A dipole, in SI units and the head frame. What a method cannot tell is None.

    The sign of `orientation` is set so that the largest sample of `moment` is positive.
    The 95 % region is the ellipsoid (x − position)ᵀ covariance⁻¹ (x − position) ≤ 7.81.
    `probability` is that of existing at all. `p_value` is the chance that the noise alone
    gives a source as strong. `active` is the first and last time of activity, and
    `moment_band` (2, times) is the 95 % credible band. `noise_covariance` is the part of
    `covariance` that comes from noise; the rest comes from the head model and the source's extent.
    `region` shows what no ellipsoid can, such as two peaks. `onset` is when the source begins,
    with its 95 % `onset_interval`; both are None if it is active at the window's start.
    The region is where the source's centre lies, not how large it is. That is `extent`, the area of
    active cortex in m², with its 90 % `extent_interval`. A source at a given site has that site's
    number as `site`, from 0, and its `probability` is that of being active.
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
    """The fixed dipole closest to `moments` (k, times) along `axes` (k, 3)."""
    direction = np.linalg.eigh(gram(moments))[1][:, -1]
    return signed(position, direction @ axes, direction @ moments, covariance=covariance)
