"""Measured, modelled and residual field maps."""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from quietfield.base.arrays import Array, transform, unit
from quietfield.base.errors import InputError
from quietfield.head.sphere import fit_sphere
from quietfield.report.style import UNITS, data_address, field_colors, panels
from quietfield.report.words import TYPE_NAMES
from quietfield.results.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIXELS, LEVELS = 64, 63
PARTS = ("measured", "modelled", "residual")


@dataclass(frozen=True, eq=False)
class Maps:
    """One sensor type seen from above, nose up. `values` is (3, sites, times), in `unit`."""

    title: str
    unit: str
    sites: Array
    values: Array
    signed: bool

    @property
    def ends(self) -> tuple[float, float]:
        """Of the colours' scale."""
        limit = float(np.abs(self.values).max()) or 1.0
        return -limit * self.signed, limit

    @property
    def palette(self) -> Array:
        return field_colors(np.linspace(0, 1, LEVELS), self.signed)

    def images(self, samples: Array) -> Array:
        """(3, samples, rows, columns), top row first; NaN away from the sensors."""
        side = np.linspace(-1, 1, PIXELS)
        pixels = np.stack(np.meshgrid(side, side[::-1]), axis=2).reshape(-1, 1, 2)
        between = np.linalg.norm(self.sites[:, None] - self.sites, axis=2)
        apart = np.linalg.norm(pixels - self.sites, axis=2)
        gap = max(float(np.median(np.sort(between, axis=1)[:, 1])), 0.08)
        weights = np.hypot(apart, gap / 2) @ np.linalg.pinv(
            np.hypot(between, gap / 2), hermitian=True
        )
        angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
        around = np.array([np.cos(angles), np.sin(angles)])
        beyond_hull = pixels[:, 0] @ around > (self.sites @ around).max(axis=0) + 0.05
        weights[beyond_hull.any(axis=1) | (apart.min(axis=1) > 3 * gap)] = np.nan
        return (
            np.asarray(weights @ self.values[..., samples])
            .swapaxes(1, 2)
            .reshape(3, -1, PIXELS, PIXELS)
        )


def field_maps(result: Findings) -> list[Maps]:
    """Planar gradiometers show the size of the gradient, from the pair at each site."""
    sensors, found = result.sensors, []
    parts = np.array([sensors.measured, sensors.modelled, sensors.measured - sensors.modelled])
    placed = np.isfinite(sensors.positions).all(axis=1)
    for kind in dict.fromkeys(sensors.types):
        own = (np.array(sensors.types) == kind) & placed
        sites, site = np.unique(sensors.positions[own].round(4), axis=0, return_inverse=True)
        if len(sites) < 6:
            continue
        members = site.ravel() == np.arange(len(sites))[:, None]
        signed = kind != "grad" and members.sum(axis=1).max() == 1
        values = parts[:, own] * UNITS[kind][0]
        values = (
            members @ values
            if signed
            else np.sqrt(members / members.sum(axis=1, keepdims=True) @ values**2)
        )
        center, radius = fit_sphere(sites)
        if not 0.04 < radius < 0.2:  # a flat array has no centre of its own
            center = transform(np.linalg.inv(result.frames.to_template), np.zeros(3))
        outward = unit(sites - center)
        flat = unit(outward[:, :2]) * np.arccos(outward[:, 2:])
        title = TYPE_NAMES[kind] + ", root mean square at each site" * (not signed)
        found.append(
            Maps(
                title,
                UNITS[kind][1],
                0.95 * flat / np.linalg.norm(flat, axis=1).max(),
                values,
                signed,
            )
        )
    return found


def strongest_sample(result: Findings) -> int:
    fields = result.sensors.modelled if result.sensors.modelled.any() else result.sensors.measured
    types = np.array(result.sensors.types)
    return int(np.argmax(np.sum(fields[types == types[0]] ** 2, axis=0)))


def plot_fields(result: Findings, time: float | None = None) -> Figure:
    from matplotlib.colors import ListedColormap

    all_maps, step = field_maps(result), 1 / result._run.settings.sfreq_hz
    if result._rhythm:
        raise InputError("A rhythm has no field in the average. Use plot_time_courses().")
    if not all_maps:
        raise InputError("The channels have no positions to draw a field map on. Set a montage.")
    if time is not None and not result.times[0] - step <= time <= result.times[-1] + step:
        raise InputError(
            f"{time:g} s is outside the window, {result.times[0]:g} to {result.times[-1]:g} s."
        )
    sample = (
        strongest_sample(result) if time is None else int(np.argmin(np.abs(result.times - time)))
    )
    figure, all_axes = panels(3 * len(all_maps), 3, 3.0, 3.2)
    for row, maps in enumerate(all_maps):
        own, colors = all_axes[3 * row : 3 * row + 3], ListedColormap(maps.palette / 255)
        for axes, part, image in zip(
            own, PARTS, maps.images(np.array([sample]))[:, 0], strict=True
        ):
            drawn = axes.imshow(
                image, colors, extent=(-1, 1, -1, 1), interpolation="bilinear", clim=maps.ends
            )
            axes.plot(*maps.sites.T, ".", color="0.3", markersize=1.5)
            for text, x in (("L", -1), ("R", 0.9)):
                axes.text(x, 0.85, text, weight="bold")
            axes.set_title(f"{part}, {result.times[sample] * 1e3:.0f} ms")
            axes.set_axis_off()
        figure.colorbar(
            drawn, ax=own, label=f"{maps.title.split(',')[0]} ({maps.unit})", shrink=0.85
        )
    return figure


def film(result: Findings, samples: Array) -> dict[str, Any]:
    """For the page: each sensor type's frames as one tall picture, three maps wide."""
    from PIL import Image

    strips = []
    for maps in field_maps(result):
        (low, high), palette = maps.ends, maps.palette
        strip = maps.images(samples).transpose(1, 2, 0, 3).reshape(-1, 3 * PIXELS)
        levels = np.round((LEVELS - 1) * np.clip((strip - low) / (high - low), 0, 1))
        image = Image.fromarray(np.nan_to_num(levels, nan=LEVELS).astype(np.uint8))
        image.putpalette([*palette.ravel().tolist(), 255, 255, 255])
        image.save(buffer := io.BytesIO(), "png")
        scale = [f"rgb({r},{g},{b})" for r, g, b in field_colors(np.linspace(0, 1, 7), maps.signed)]
        ends = [f"{float(f'{end:.3g}'):zg} {maps.unit}" for end in maps.ends]
        strips.append(
            {"title": maps.title, "image": data_address(buffer), "scale": scale, "ends": ends}
        )
    return {"strips": strips, "parts": PARTS}
