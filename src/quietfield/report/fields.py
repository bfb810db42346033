"""Measured, modelled and residual fields as topographic maps on a head seen from above."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from quietfield.base.arrays import Array, transform, unit
from quietfield.base.errors import InputError
from quietfield.head.sphere import fit_sphere
from quietfield.report import numbers
from quietfield.report.drawing import Drawing, Label, Lines, Markers, Shape, circle
from quietfield.report.plate import HALF, Plate, Scale
from quietfield.report.style import UNITS, field_colors
from quietfield.report.words import TYPE_NAMES, peak_sample, sample_at
from quietfield.results.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTS = ("measured", "modelled", "residual")
FEWEST_SITES = 6
FLAT = 0.01  # a map that stays below this share of its scale gets no contours
CONTOURS = 5  # steps from zero to the end of the colour scale
# The head is a circle of radius 1. It spans at least this angle from the vertex, as 10-20 caps do.
LEAST_ANGLE = np.radians(100)
EXTENT = (-1.16, 1.16, -1.06, 1.2)
_HEAD = circle((0, 0), 1, 73)
_NOSE = np.array([[-0.16, 0.987], [0, 1.16], [0.16, 0.987]])
_EAR = np.array(
    [[0.99, 0.14], [1.05, 0.19], [1.1, 0.12], [1.11, -0.12], [1.05, -0.23], [0.98, -0.2]]
)
_SQUARE = 1.02 * np.array([[1, 0], [1, -1], [-1, -1], [-1, 1], [1, 1], [1, 0]])  # clockwise


@dataclass(frozen=True, eq=False)
class Maps:
    """One type of sensor at its `sites` (n, 2) in the head's circle.

    `values` is (3, sites, times) in `unit`, for the `PARTS`. Between the sites, the field is a sum
    of multiquadrics √(d² + (gap / 2)²), which passes through every value.
    """

    name: str
    unit: str
    sites: Array
    values: Array
    signed: bool

    @cached_property
    def gap(self) -> float:
        """The usual distance between neighbouring sites."""
        between = np.linalg.norm(self.sites[:, None] - self.sites, axis=2)
        return max(float(np.median(np.sort(between, axis=1)[:, 1])), 0.08)

    @property
    def reach(self) -> float:
        """Further than this from every site, nothing is drawn."""
        return max(3 * self.gap, 0.5)

    @cached_property
    def coefficients(self) -> Array:
        """(3, sites, times): the weights of the multiquadrics."""
        between = np.linalg.norm(self.sites[:, None] - self.sites, axis=2)
        kernel = np.hypot(between, self.gap / 2)
        return np.asarray(np.linalg.pinv(kernel, 1e-8, hermitian=True) @ self.values)

    def images(self, pixels: int) -> Array:
        """(3, times, rows, columns) at the pixels' centres from −1 to 1, bottom row first."""
        side = _centres(pixels)
        apart = np.hypot(side[:, None] - self.sites[:, 0], side[:, None, None] - self.sites[:, 1])
        kernel = np.hypot(apart, self.gap / 2)
        kernel[apart.min(axis=2) > self.reach] = np.nan
        found = self.coefficients.swapaxes(1, 2) @ kernel.reshape(pixels**2, -1).T
        return np.asarray(found.reshape(3, -1, pixels, pixels))

    def scale(self, sample: int | None = None, unit: str | None = None) -> Scale:
        """For one sample, or for all."""
        values = self.values if sample is None else self.values[..., sample]
        limit = float(np.abs(values).max()) or 1.0
        colors = field_colors(np.linspace(0, 1, 129), self.signed)
        label = f"{self.name}{'' if self.signed else ', RMS of each pair'} ({unit or self.unit})"
        return Scale(colors, [-limit, 0, limit] if self.signed else [0, limit], label)

    def head(self, title: str) -> Drawing:
        """The outline, the sensors and the sides. White covers what lies outside the head."""
        shapes: list[Shape] = [
            Lines([np.vstack([_HEAD, _SQUARE])], "none", 0, fill="#fff"),
            Lines([_HEAD, _NOSE, _EAR, _EAR * [-1, 1]], width=0.7),
            Markers(self.sites, "#222", 1.3 if len(self.sites) < 80 else 0.9, edge_width=0),
            Label((-0.95, 0.92), "L"),
            Label((0.95, 0.92), "R"),
        ]
        return Drawing(EXTENT, f"Field map: {self.name}, {title}", shapes, title=title)

    def drawing(self, image: Array, scale: Scale, title: str) -> Drawing:
        """One of the `images` on the head, with contour lines."""
        from contourpy import contour_generator

        low, high, side = scale.ticks[0], scale.ticks[-1], _centres(len(image))
        lines = contour_generator(side, side, np.ma.masked_invalid(image))
        levels = high * np.arange(1 - CONTOURS if self.signed else 1, CONTOURS) / CONTOURS
        if np.nanmax(np.abs(image)) < FLAT * high:
            levels = levels[:0]
        paths = [np.asarray(path) for level in levels for path in lines.lines(level)]
        head = self.head(title)
        shapes: list[Shape] = [Lines(paths, width=0.3, opacity=0.6), *head.shapes]
        pixels = field_colors((image - low) / (high - low), self.signed)
        return replace(head, shapes=shapes, pixels=pixels, image_extent=(-1, 1, -1, 1))

    def plate(self, time: str) -> Plate:
        """The three parts at the first sample."""
        scale, images = self.scale(), self.images(128)[:, 0]
        drawings = [self.drawing(own, scale, part) for own, part in zip(images, PARTS, strict=True)]
        return Plate(f"Field maps at {time} ms", drawings, [scale], HALF)


def _centres(pixels: int) -> Array:
    return (2 * np.arange(pixels) + 1) / pixels - 1


def field_maps(result: Findings, samples: Array | list[int]) -> list[Maps]:
    """At those samples, for each type of sensor that has positions."""
    sensors = result.sensors
    return maps_of(result, sensors.measured[:, samples], sensors.modelled[:, samples])


def maps_of(result: Findings, measured: Array, modelled: Array) -> list[Maps]:
    """For any fields (channels, n) on the result's sensors.

    Planar gradiometers show the size of the gradient, from the pair at each site. The projection
    keeps each sensor's angle from the vertex.
    """
    sensors, found = result.sensors, []
    parts = np.array([measured, modelled, measured - modelled])
    placed = np.isfinite(sensors.positions).all(axis=1)
    for kind in dict.fromkeys(sensors.types):
        own = (np.array(sensors.types) == kind) & placed
        sites, site = np.unique(sensors.positions[own].round(4), axis=0, return_inverse=True)
        if len(sites) < FEWEST_SITES:
            continue
        members = site.ravel() == np.arange(len(sites))[:, None]
        signed = bool(kind != "grad" and members.sum(axis=1).max() == 1)
        factor, unit_name = UNITS[kind]
        values, mean = parts[:, own] * factor, members / members.sum(axis=1, keepdims=True)
        values = mean @ values if signed else np.sqrt(mean @ values**2)
        center, radius = fit_sphere(sites)
        if not 0.04 < radius < 0.2:  # a flat array has no centre of its own
            center = transform(np.linalg.inv(result.frames.to_template), np.zeros(3))
        outward = unit(sites - center)
        angles = np.arccos(outward[:, 2:].clip(-1, 1))
        flat = unit(outward[:, :2]) * angles / max(angles.max() / 0.95, LEAST_ANGLE)
        found.append(Maps(TYPE_NAMES[kind], unit_name, flat, values, signed))
    return found


def map_pairs(
    results: Sequence[Findings], samples: Sequence[int], per: str = ""
) -> list[tuple[list[Drawing], list[Scale]]]:
    """For results on the same sensors: the measured and the modelled map of each, and their scale.

    One type of sensor is shown, with a signed field if there is one. `per` is added to the unit.
    """
    chosen = list(zip(results, samples, strict=True))
    measured = np.column_stack([result.sensors.measured[:, n] for result, n in chosen])
    modelled = np.column_stack([result.sensors.modelled[:, n] for result, n in chosen])
    if not (all_maps := maps_of(results[0], measured, modelled)):
        return [([], []) for _ in results]
    maps, pairs = max(all_maps, key=lambda each: each.signed), []
    for index, images in enumerate(maps.images(48)[:2].swapaxes(0, 1)):
        scale = maps.scale(index, maps.unit + per)
        drawings = [
            maps.drawing(own, scale, part) for own, part in zip(images, PARTS, strict=False)
        ]
        pairs.append((drawings, [scale]))
    return pairs


def plot_fields(result: Findings, time: float | None) -> Figure:
    """A row of three maps for each type of sensor."""
    from matplotlib.figure import Figure

    if result._rhythm:
        raise InputError("A rhythm has no field in the average. Use plot_time_courses().")
    sample = peak_sample(result) if time is None else sample_at(result, time)
    if not (all_maps := field_maps(result, [sample])):
        raise InputError("The channels have no positions to draw a field map on. Set a montage.")
    when = numbers.milliseconds(result.times[sample], result.times)
    figure, height = Figure(figsize=(9.4, 2.9 * len(all_maps))), 1 / len(all_maps)
    for row, maps in enumerate(all_maps, 1):
        for column, image in enumerate(maps.images(128)[:, 0]):
            axes = figure.add_axes((0.01 + 0.28 * column, 1 - row * height, 0.27, 0.9 * height))
            maps.drawing(image, maps.scale(), f"{PARTS[column]}, {when} ms").draw(axes, font=10)
    for row, maps in enumerate(all_maps, 1):
        bar = figure.add_axes((0.87, 1 - (row - 0.1) * height, 0.015, 0.7 * height))
        maps.scale().draw(bar, vertical=True)
    return figure
