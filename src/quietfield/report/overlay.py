"""A source map as colours, with the one scale that all its figures share. Lengths are in mm."""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.core.estimate import SourceMap
from quietfield.head.grid import typical_spacing
from quietfield.oscillations.bands import in_hz
from quietfield.report import numbers
from quietfield.report.backdrop import Backdrop, View
from quietfield.report.plate import Scale
from quietfield.report.words import is_dipolar, window
from quietfield.results.findings import Findings

SHOWN_SHARE = 0.04  # of a map's points are coloured, but the cut stays at 5 to 70 % of its range
# The same for a map with a statistical threshold, which leakage can pass almost everywhere.
MOST_SHARE = 0.1
# The colours from the weakest value that is shown to the strongest, above and below zero.
RISE = np.array([[190, 20, 60], [255, 140, 0], [255, 255, 130]])
FALL = np.array([[50, 50, 200], [0, 150, 255], [170, 255, 255]])
UNCOLOURED = 170  # the grey of a colour bar where the map is not shown
_NAMES = {"probability": "source probability per grid point"}
_UNITS = {"A²·m²": ("nAm²", 1e18), "A·m": ("nAm", 1e9)}


def in_reader_units(name: str) -> tuple[str, float]:
    """A map's name for a colour bar, with nAm in place of A·m, and the factor for its values."""
    for unit, (shown, factor) in _UNITS.items():
        if unit in name:
            return name.replace(unit, shown), factor
    return _NAMES.get(name, name), 1.0


@dataclass(frozen=True, eq=False)
class Overlay:
    """A map in the frame that is drawn. Its colours run from `low` to `high`, in either sign.

    `step` is the spacing of its points, `when` says which times it shows, and `threshold` is the
    corrected statistical threshold, if the map has one.
    """

    name: str
    points: Array
    values: Array
    step: float
    low: float
    high: float
    when: str = ""
    threshold: float | None = None

    @classmethod
    def of(cls, found: SourceMap, to_frame: Array, when: str) -> "Overlay | None":
        """Of a map with a time course, the largest value in time. None if nothing would show."""
        name, factor = in_reader_units(found.name)
        values = factor * found._heights
        threshold = None if found.threshold is None else factor * found.threshold
        least, high = max(float(values.min()), 0), float(np.abs(values).max())
        if not high > (least if threshold is None else threshold):
            return None
        if threshold is None:
            bounds = least + np.array([0.05, 0.7]) * (high - least)
            low = float(np.clip(np.quantile(np.abs(values), 1 - SHOWN_SHARE), *bounds))
        else:
            low = max(float(np.quantile(np.abs(values), 1 - MOST_SHARE)), threshold)
        points = transform(to_frame, found.positions)
        step = max(typical_spacing(found.positions) * np.linalg.norm(to_frame[:3, :3], 2), 3.0)
        when = "largest " * (found._largest is not None) + when
        return cls(name, points, values, float(step), low, high, when, threshold)

    @property
    def scale(self) -> Scale:
        below, above = self.values.min() < -self.low, self.values.max() > self.low
        ticks = [-self.high, -self.low] if below else [self.low, self.high]
        if below and above:
            middle = [-self.low, self.low] if 0.2 < self.low / self.high < 0.7 else [0.0]
            ticks = [-self.high, *middle, self.high]
        values = np.linspace(ticks[0], ticks[-1], 257)
        colors = np.full((256, 3), UNCOLOURED, np.uint8)
        shown, tints, _ = self.colors((values[1:] + values[:-1]) / 2)
        colors[shown] = tints
        label = ", ".join(filter(None, [self.name, self.when]))
        if self.threshold is not None:
            label += f" (corrected threshold {numbers.significant(self.threshold)})"
        return Scale(colors, ticks, label)

    @property
    def note(self) -> str:
        """Why the colours begin where they do."""
        if self.threshold is None:
            return "Only the map's highest values are coloured; that cut is not a statistical test."
        if self.low > self.threshold:
            return (
                "Much of the brain passes the corrected threshold, because a strong source leaks "
                f"into distant points. So only the strongest {MOST_SHARE:.0%} of them are coloured."
            )
        return "Every point that passes the corrected threshold is coloured."

    def colors(self, values: Array) -> tuple[Array, Array, Array]:
        """Which values are shown; and for those, their colours and their place on the scale."""
        shown = np.abs(values) > self.low
        height = np.minimum((np.abs(values[shown]) - self.low) / (self.high - self.low), 1)
        steps = np.linspace(0, 1, 128)
        table = [[np.interp(steps, (0, 0.5, 1), own) for own in ramp.T] for ramp in (FALL, RISE)]
        tints = np.array(table)[(values[shown] > 0) * 1, :, np.rint(127 * height).astype(int)]
        return shown, tints, height

    def paint(self, pixels: Array, backdrop: Backdrop, view: View, level: float) -> None:
        """On a slice. Each point spreads linearly over one `step`, so they need no grid."""
        near = np.abs(self.points[:, view.depth] - level) < self.step

        def weights(axis: int, places: Array) -> Array:
            apart = np.abs(places[:, None].astype("f4") - self.points[near, axis].astype("f4"))
            return np.asarray(np.maximum(1 - apart / self.step, 0))

        rows = weights(view.up, backdrop.centres(view.up)) * weights(view.depth, np.array([level]))
        columns = weights(view.across, backdrop.centres(view.across)).T
        total = (rows * (self.values[near] / self.high).astype("f4")) @ columns
        shown, tints, height = self.colors(self.high * total / np.maximum(rows @ columns, 0.3))
        pixels[shown] += np.minimum(0.55 + height, 0.85)[:, None] * (tints - pixels[shown])


def overlay_of(result: Findings, to_frame: Array, sample: int | None = None) -> Overlay | None:
    """Over the window, or at one sample if the map has a time course.

    A map of noise, or of chains that did not converge, is not drawn.
    """
    holds = result._converged or not is_dipolar(result)  # then the map is not the chains'
    if (found := result._shown_map) is None or not holds:
        return None
    is_relative = result._run.settings.method.get("map") == "relative-power"
    if not (result.sources or is_relative or found.threshold is not None):
        return None
    band = f"{in_hz(result._rhythm.band_hz)} " if result._rhythm else ""
    overlay = Overlay.of(found, to_frame, f"{band}from {window(result)}")
    if overlay is None or sample is None or (series := found._at(np.array([sample]))) is None:
        return overlay
    values = in_reader_units(found.name)[1] * series[:, 0]
    when = f"at {numbers.milliseconds(result.times[sample], result.times)} ms"
    return Overlay.of(
        SourceMap(overlay.name, found.positions, values, overlay.threshold), to_frame, when
    )
