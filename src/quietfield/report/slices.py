"""Slices of a brain as arrays, with what is to be marked on them. All lengths are in mm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from quietfield.anatomy.mri import Volume, around_brain, read_volume, template_brain
from quietfield.anatomy.spaces import TO_MM, from_head
from quietfield.base.arrays import Array, matrix_power, transform
from quietfield.base.atomic import PathLike
from quietfield.core.estimate import SourceMap
from quietfield.core.source import CHI2_95, Source
from quietfield.head.grid import typical_spacing
from quietfield.report.words import is_dipolar
from quietfield.results.findings import Findings

MIDDLE = np.array([0.0, -18.0, 14.0])  # of the brain, in MNI152
HALF_WIDTH, ARROW, NEAR_SLICE = 104, 18.0, 10.0
MOST_ROWS = 12
SHOWN_SHARE = 0.04  # of a map's points, but for those in the lowest 5 to 70 % of its range
MOST_SHARE = 0.1  # likewise, of a map with a threshold: leakage takes a strong source's far past it
# A map's colours from the weakest that is shown to the strongest: of rises, and of falls.
RISE = np.array([[190, 20, 60], [255, 140, 0], [255, 255, 130]])
FALL = np.array([[50, 50, 200], [0, 150, 255], [170, 255, 255]])


@dataclass(frozen=True)
class View:
    """`across` and `up` number the axes that are shown. `ends` mark the left and right edges."""

    title: str
    across: int
    up: int
    ends: tuple[str, str]

    @property
    def shown(self) -> list[int]:
        return [self.across, self.up]

    @property
    def depth(self) -> int:
        return 3 - self.across - self.up


VIEWS = (
    View("transverse", 0, 1, ("L", "R")),
    View("coronal", 0, 2, ("L", "R")),
    View("sagittal", 1, 2, ("back", "front")),
)


@dataclass(frozen=True, eq=False)
class Mark:
    """A source in a view. `style` numbers its colour, and `outline` is its region's shadow."""

    style: int
    label: str
    place: Array
    tip: Array
    outline: Array | None

    @property
    def label_place(self) -> Array:
        away = self.place - self.tip + [0, 1e-6]
        return np.asarray(self.place + 11 * away / np.linalg.norm(away))


@dataclass(frozen=True, eq=False)
class Panel:
    """`pixels` is RGB, bottom row first. `dots` are the dipoles of single samples."""

    view: View
    level: float
    extent: tuple[float, float, float, float]
    pixels: Array
    marks: list[Mark]
    dots: Array

    @property
    def title(self) -> str:
        return f"{'xyz'[self.view.depth]} = {self.level:z.0f}".replace("-", "−")


@dataclass(frozen=True, eq=False)
class Backdrop:
    """An image in the frame that is drawn, and the cube about `middle` that is shown of it.

    Of a person's MRI only what lies within `mask` is shown, so that no picture has their face.
    """

    frame: str
    volume: Volume
    middle: Array
    half: int
    mask: Volume | None = None

    @classmethod
    def around(cls, frame: str, volume: Volume, middle: Array, points: Array) -> "Backdrop":
        half = np.clip(np.abs(points - middle).max(initial=0) + 12, HALF_WIDTH, 3 * HALF_WIDTH)
        return cls(frame, volume, np.round(middle), int(half))

    @cached_property
    def white(self) -> float:
        axes = (self.centres(axis)[::4] / 1e3 for axis in range(3))
        some = self._at(np.stack(np.meshgrid(*axes), axis=-1)).astype(float)
        return float(np.percentile(some[some > 0], 99.5)) if (some > 0).any() else 1.0

    def _at(self, points: Array) -> Array:
        values = np.nan_to_num(self.volume.at(points))
        return np.asarray(values if self.mask is None else values * self.mask.at(points))

    def extent(self, view: View) -> tuple[float, float, float, float]:
        left, bottom = self.middle[view.shown] - self.half - 0.5
        return left, left + 2 * self.half + 1, bottom, bottom + 2 * self.half + 1

    def centres(self, axis: int) -> Array:
        """Of the pixels, which are 1 mm wide."""
        return np.asarray(self.middle[axis] + np.arange(-self.half, self.half + 1))

    def slice(self, view: View, level: float) -> Array:
        """From 0 for black to 255 for white."""
        points = np.full((2 * self.half + 1,) * 2 + (3,), level / 1e3)
        points[..., view.across] = self.centres(view.across) / 1e3
        points[..., view.up] = self.centres(view.up)[:, None] / 1e3
        return np.asarray(255 * np.clip(self._at(points) / self.white, 0, 1))

    def silhouette(self, view: View) -> Array:
        """A slice near the middle, before the dim outline of the whole."""
        levels = self.middle[view.depth] + np.array([-6, -45, -30, 15, 30, 45])
        middle, *others = (self.slice(view, level) for level in levels)
        return np.asarray(np.maximum(0.75 * middle, 0.25 * np.max(others, axis=0)))


@dataclass(frozen=True, eq=False)
class Overlay:
    """A map in the frame that is drawn. Its colours run from `low` to `high`, in either sign."""

    name: str
    points: Array
    values: Array
    step: float
    low: float
    high: float

    @classmethod
    def of(cls, found: SourceMap, to_frame: Array, time: int | None = None) -> "Overlay | None":
        """At the sample `time`, or over the window. With a threshold, just what passes is shown."""
        series = None if time is None else found._at(np.array([time]))
        values = found.values if series is None else series[:, 0]
        name, low = found.name, found.threshold
        if low is not None and time is None:
            values, name = found._heights, name + ", largest in time" * (found._courses is not None)
        least, high = max(float(values.min()), 0), float(np.abs(values).max())
        if not high > (least if low is None else low):
            return None
        if low is None:
            bounds = least + np.array([0.05, 0.7]) * (high - least)
            low = float(np.clip(np.quantile(np.abs(values), 1 - SHOWN_SHARE), *bounds))
        elif (top := float(np.quantile(np.abs(values), 1 - MOST_SHARE))) > low:
            low, name = top, f"{name}: the strongest of what passes the threshold, {low:.3g}"
        else:
            name += ": all that passes the corrected threshold"
        points = transform(to_frame, found.positions)
        step = max(typical_spacing(found.positions) * np.linalg.norm(to_frame[:3, :3], 2), 3.0)
        return cls(name, points, values, float(step), low, high)

    @property
    def scales(self) -> list[tuple[Array, float, float]]:
        """The colours, with the values at their two ends."""
        both = (FALL[::-1], -self.high, -self.low), (RISE, self.low, self.high)
        used = self.values.min() < -self.low, self.values.max() > self.low
        return [scale for scale, shown in zip(both, used, strict=True) if shown]

    def paint(self, pixels: Array, backdrop: Backdrop, view: View, level: float) -> None:
        """The map is interpolated with tents about its points, which suits any set of points."""
        near = np.abs(self.points[:, view.depth] - level) < self.step

        def tents(axis: int, places: Array) -> Array:
            apart = np.abs(places[:, None].astype("f4") - self.points[near, axis].astype("f4"))
            return np.asarray(np.maximum(1 - apart / self.step, 0))

        rows = tents(view.up, backdrop.centres(view.up)) * tents(view.depth, np.array([level]))
        columns = tents(view.across, backdrop.centres(view.across)).T
        total = (rows * (self.values[near] / self.high).astype("f4")) @ columns
        values = self.high * (total / np.maximum(rows @ columns, 0.3)).astype(float)
        for colors, sign in ((RISE, 1), (FALL, -1)):
            shown = sign * values > self.low
            height = (sign * values[shown] - self.low) / (self.high - self.low)
            tint = np.column_stack([np.interp(height, (0, 0.5, 1), each) for each in colors.T])
            pixels[shown] += np.minimum(0.25 + height, 0.7)[:, None] * (tint - pixels[shown])


def overlay_of(result: Findings, to_frame: Array, time: int | None = None) -> Overlay | None:
    """A map of noise, or of chains that did not converge, is not drawn."""
    holds = result._converged or not is_dipolar(result)  # then the map is not the chains'
    if (shown := result._shown_map) is None or not holds:
        return None
    is_relative = result._run.settings.method.get("map") == "relative-power"
    if not (result.sources or is_relative or shown.threshold is not None):
        return None
    return Overlay.of(shown, to_frame, time)


@dataclass(frozen=True, eq=False)
class Scene:
    """Sets of sources on their brain: the subject's MRI if there is one, and else the template.

    `visited` are the dipoles of single samples.
    """

    sets: Sequence[Sequence[Source]]
    backdrop: Backdrop
    to_frame: Array
    overlay: Overlay | None
    visited: Array

    @classmethod
    def in_template(cls, sources: Sequence[Source], overlay: Overlay | None) -> "Scene":
        """For sources in MNI152."""
        points = 1e3 * np.reshape([source.position for source in sources], (-1, 3))
        backdrop = Backdrop.around("MNI152", template_brain(), MIDDLE, points)
        return cls([sources], backdrop, TO_MM, overlay, np.zeros((0, 3)))

    @classmethod
    def of(cls, results: Sequence[Findings], mri: PathLike | None) -> "Scene":
        first = results[0]
        if mri is None or mri == first._mri:  # a stored result may have left its MRI behind
            mri = first._mri if first._mri and Path(first._mri).is_file() else None
        to_template = TO_MM @ from_head(first.frames, "mni152")
        to_frame = to_template if mri is None else TO_MM @ from_head(first.frames, "mri")
        volume = (
            template_brain() if mri is None else read_volume(mri).seen_from(first._to_scanner(mri))
        )
        backdrop = Backdrop.around(
            "MNI152" if mri is None else "MRI",
            volume,
            transform(to_frame @ np.linalg.inv(to_template), MIDDLE),
            transform(to_frame, np.vstack([result.positions() for result in results])),
        )
        if mri is not None:
            to_mni152 = from_head(first.frames, "mni152") @ np.linalg.inv(to_frame) @ TO_MM
            backdrop = replace(backdrop, mask=around_brain().seen_from(to_mni152))
        alone, track = len(results) == 1, first.track
        visited = track.positions[track.accepted] if alone and track else np.zeros((0, 3))
        overlay = overlay_of(first, to_frame) if alone else None
        return cls([result.sources for result in results], backdrop, to_frame, overlay, visited)

    @cached_property
    def points(self) -> Array:
        places = [source.position for sources in self.sets for source in sources]
        return transform(self.to_frame, np.reshape(places, (-1, 3)))

    def rows(self, positions: Array) -> list[list[Panel]]:
        """Three slices through each position in the head frame, or else through the middle."""
        points = transform(self.to_frame, positions[:MOST_ROWS])
        points = points if len(points) else self.backdrop.middle[None] - [6, 0, 0]
        return [[self._panel(view, point[view.depth]) for view in VIEWS] for point in points]

    def _panel(self, view: View, level: float) -> Panel:
        pixels = np.repeat(0.85 * self.backdrop.slice(view, level)[..., None], 3, axis=2)
        if self.overlay is not None:
            self.overlay.paint(pixels, self.backdrop, view, level)
        alone = len(self.sets) == 1
        marks = [
            self._mark(view, source, *((index, str(index + 1)) if alone else (number, "")))
            for number, sources in enumerate(self.sets)
            for index, source in enumerate(sources)
            if abs(transform(self.to_frame, source.position)[view.depth] - level)
            <= NEAR_SLICE * (1 if alone else 1.5)
        ]
        dots = transform(self.to_frame, self.visited)
        dots = dots[np.abs(dots[:, view.depth] - level) <= NEAR_SLICE][:, view.shown]
        return Panel(view, level, self.backdrop.extent(view), pixels.astype(np.uint8), marks, dots)

    def _mark(self, view: View, source: Source, style: int, label: str) -> Mark:
        ends = source.position + np.outer([0, ARROW / 1e3], source.orientation)
        place, tip = transform(self.to_frame, ends)[:, view.shown]
        if source.covariance is None:
            return Mark(style, label, place, tip, None)
        turn, angles = self.to_frame[view.shown, :3], np.linspace(0, 2 * np.pi, 48)
        root = matrix_power(CHI2_95 * turn @ source.covariance @ turn.T, 0.5)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        return Mark(style, label, place, tip, place + circle @ root)
