"""Slices through sources, with the map and the sources' regions. All lengths are in mm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from quietfield.anatomy.mri import around_brain, read_volume, template_brain
from quietfield.anatomy.spaces import TEMPLATE_ERROR, TO_MM, from_head
from quietfield.base.arrays import Array, matrix_power, transform
from quietfield.base.atomic import PathLike
from quietfield.core.source import CHI2_95, Source
from quietfield.report import numbers
from quietfield.report.backdrop import MIDDLE, VIEWS, Backdrop, View
from quietfield.report.drawing import Drawing, Label, Lines, Markers, Shape, circle, corner_labels
from quietfield.report.overlay import Overlay, overlay_of
from quietfield.report.plate import FULL, Legend, Plate
from quietfield.report.style import bright
from quietfield.results.findings import Findings

ARROW = 18.0  # the length of the line that shows an orientation
IN_SLICE, NEAR_SLICE = 3.0, 10.0  # within these, a source is drawn as a dot, and as a ring
MOST_ROWS = 12


@dataclass(frozen=True, eq=False)
class Scene:
    """Sets of sources on their brain: the subject's MRI if there is one, and else the template.

    One set is coloured by source, and several by set. `dots` are further positions, such as the
    dipoles of single samples. `to_frame` leads from the positions to the frame that is drawn.
    """

    sets: Sequence[Sequence[Source]]
    backdrop: Backdrop
    to_frame: Array
    overlay: Overlay | None
    dots: Array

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
        dots = track.positions[track.accepted] if alone and track else np.zeros((0, 3))
        overlay = overlay_of(first, to_frame) if alone else None
        return cls(list(map(with_stated_regions, results)), backdrop, to_frame, overlay, dots)

    @cached_property
    def points(self) -> Array:
        places = [source.position for sources in self.sets for source in sources]
        return transform(self.to_frame, np.reshape(places, (-1, 3)))

    def region(self, source: Source) -> Array | None:
        """The matrix M of the 95 % region (x − position)ᵀ M⁻¹ (x − position) ≤ 1."""
        if source.covariance is None or not np.isfinite(source.covariance).all():
            return None
        turn = self.to_frame[:3, :3]
        return np.asarray(CHI2_95 * turn @ source.covariance @ turn.T)

    def plates(
        self, positions: Array, titles: Sequence[str], *keys: Legend, width: float = FULL
    ) -> list[Plate]:
        """Three slices through each position. With none, a map alone is cut at its peak."""
        points = list(transform(self.to_frame, positions[:MOST_ROWS]))
        if not points and self.overlay is not None:
            points = [self.overlay.points[np.abs(self.overlay.values).argmax()]]
            titles = ["Slices through the map's peak"]
        scales = [] if self.overlay is None else [self.overlay.scale]
        return [
            Plate(f"{title}; {self.backdrop.name} (mm)", self.slices(at), [*scales, *keys], width)
            for title, at in zip(titles, points, strict=False)
        ]

    def slices(self, point: Array, views: Sequence[View] = VIEWS) -> list[Drawing]:
        """Through a point in the frame that is drawn."""
        return [self._slice(view, float(point[view.depth])) for view in views]

    def _slice(self, view: View, level: float) -> Drawing:
        pixels = np.repeat(self.backdrop.slice(view, level)[..., None], 3, axis=2)
        if self.overlay is not None:
            self.overlay.paint(pixels, self.backdrop, view, level)
        extent, at = self.backdrop.extent(view), f"{'xyz'[view.depth]} = {numbers.point([level])}"
        shapes: list[Shape] = []
        dots = transform(self.to_frame, self.dots)
        if len(dots := dots[np.abs(dots[:, view.depth] - level) <= NEAR_SLICE]):
            shapes.append(Markers(dots[:, view.shown], "#ffd92f", 3, "#000", 0.3))
        alone = len(self.sets) == 1
        for number, sources in enumerate(self.sets):
            for index, source in enumerate(sources):
                ink, label = (bright(index), str(index + 1)) if alone else (bright(number), "")
                shapes += self._marks(source, view, level, ink, label)
        shapes += corner_labels(extent, [*view.ends, at], "#fff")
        description = f"The {view.title} slice at {at} mm"
        return Drawing(extent, description, shapes, pixels.astype(np.uint8))

    def _marks(self, source: Source, view: View, level: float, ink: str, label: str) -> list[Shape]:
        ends = source.position + np.outer([0, ARROW / 1e3], source.orientation)
        place, tip = transform(self.to_frame, ends)
        at, offset = place[view.shown], level - place[view.depth]
        shapes: list[Shape] = []
        region = self.region(source)
        if region is not None and (outline := cross_section(region, view, offset)) is not None:
            shapes.append(Lines([at + outline], ink, 0.9, halo=True))
        if abs(offset) > NEAR_SLICE:
            return shapes
        away = at - tip[view.shown] + [0, 1e-6]
        if abs(offset) <= IN_SLICE:
            shapes.append(Lines([np.array([at, tip[view.shown]])], ink, 1.1, halo=True))
            shapes.append(Markers(at, ink, 4, "#000", name="source"))
        else:
            shapes.append(Markers(at, "none", 4, "#000", 1.5))
            shapes.append(Markers(at, "none", 4, ink, 0.8))
        x, y = 7 * away / np.linalg.norm(away)
        return shapes + [Label(at, label, ink, offset=(x, y), halo=True)] * bool(label)

    @property
    def note(self) -> str:
        """What the marks on the slices mean."""
        sources = [source for own in self.sets for source in own]
        parts = [self.backdrop.credit]
        if any(source.orientation.any() for source in sources):
            parts.append(
                "A dot is a source in the slice, and its line is the source's orientation."
            )
        if len(sources) > 1:
            parts.append(f"A ring is a source {IN_SLICE:g} to {NEAR_SLICE:g} mm from the slice.")
        if any(source.covariance is not None for source in sources):
            parts.append("An outline shows where the slice cuts a 95 % region.")
        if len(self.dots):
            parts.append(f"Yellow dots are single samples' dipoles within {NEAR_SLICE:g} mm.")
        return " ".join(parts)


def with_stated_regions(result: Findings) -> list[Source]:
    """The sources with the regions whose radius the table and the sentences state.

    Where MNI coordinates come from a template, that includes the template's error.
    """
    error = TEMPLATE_ERROR**2 * np.eye(3) * (result.frames.to_mni is None)
    return [
        replace(each, covariance=each.covariance + error if result._converged else None)
        if each.covariance is not None
        else each
        for each in result.sources
    ]


def cross_section(region: Array, view: View, offset: float) -> Array | None:
    """The outline of the ellipsoid xᵀ region⁻¹ x = 1 in the plane at `offset` from its centre."""
    depth, coupling = region[view.depth, view.depth], region[view.shown, view.depth]
    if not offset**2 < depth:
        return None
    in_plane = region[np.ix_(view.shown, view.shown)] - np.outer(coupling, coupling) / depth
    root = matrix_power(in_plane * (1 - offset**2 / depth), 0.5)
    return np.asarray(coupling * offset / depth + circle((0, 0), 1) @ root)
