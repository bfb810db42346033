"""Figures of rhythms: power on the cortex, spectra, time-frequency and networks."""

from functools import cache, partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from quietfield.anatomy.cortex import template_cortex
from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.base.arrays import Array, transform
from quietfield.methods.fourier import Band
from quietfield.oscillations.connectivity import KINDS
from quietfield.oscillations.edges import LEVEL
from quietfield.oscillations.power import fitted_range
from quietfield.oscillations.wavelets import TimeFrequency
from quietfield.report import surface
from quietfield.report.chart import Chart, legend, logarithmic
from quietfield.report.rhythm_words import band_title, strongest_area
from quietfield.report.slices import Overlay
from quietfield.report.style import DARK, GREY, LIGHT, color
from quietfield.results.rhythms import NAM2, RhythmFindings

MOST_COLOURED = 5  # bundles
# A view's title, its axes in MNI152 across and up, and the letters at its left and right.
VIEWS = (("from above", 0, 1, "LR"), ("from the right", 1, 2, "PA"))


def plot_surface(found: RhythmFindings, band: str | Band, relative: bool) -> Figure:
    values = found.power(band, relative) * (100 if relative else NAM2)
    unit = "relative power (%)" if relative else "power (nAm²)"
    return paint(found, values, f"{band_title(found, band)}: {unit}", signed=False)


def paint(found: RhythmFindings, values: Array, name: str, signed: bool) -> Figure:
    """A value for each area on the template's cortex. What lies in no area stays grey."""
    cortex, painted = template_cortex(), found._areas.painted
    low = np.abs(values).max() / 4 if signed else 0.999 * float(values.min())
    overlay = Overlay(name, found._areas.centres, values, 1.0, low, float(np.abs(values).max()))
    return surface.draw(cortex, overlay, np.append(values, 0)[painted], np.zeros((0, 3)))


def spectra(found: RhythmFindings, band: str | Band) -> list[Chart]:
    return [partial(_spectra, found, band), partial(_peaks, found, band)]


def _spectra(found: RhythmFindings, band: str | Band, axes: Axes) -> None:
    hertz, density = found._spectra.frequencies, found._spectra.density * NAM2
    area, fit, used = strongest_area(found, band), found._shapes, fitted_range(hertz)
    axes.axvspan(*found._band(band), color="#EEEEEE")
    others = axes.plot(hertz, density.T, color=LIGHT, linewidth=0.5)[0]
    own = axes.plot(hertz, density[area], color=color(0))[0]
    aperiodic = NAM2 * 10 ** fit.offset[area] * hertz[used] ** -fit.exponent[area]
    fitted = axes.plot(hertz[used], aperiodic, "--", color=DARK, linewidth=1)[0]
    axes.set(xlabel="frequency (Hz)", ylabel="density (nAm²/Hz)", xlim=found.broadband)
    logarithmic(axes, "y")
    legend(
        axes, [(own, found.names[area]), (fitted, "its aperiodic part"), (others, "other areas")]
    )


def _peaks(found: RhythmFindings, band: str | Band, axes: Axes) -> None:
    axes.axvspan(*found._band(band), color="#EEEEEE")
    axes.plot(found._shapes.peak, found._shapes.height, "o", color=color(1), markersize=3)
    axes.set(
        xlabel="frequency (Hz)",
        ylabel="above aperiodic part (dB)",
        title="Each area's highest peak",
        xlim=found.broadband,
        ylim=(0, None),
    )


def time_frequency(found: TimeFrequency, index: int, title: str) -> Figure:
    """One signal's picture. Times with no value are grey."""
    figure = Figure(figsize=(4.8, 3.2), layout="constrained")
    axes, values = figure.add_subplot(facecolor=GREY), found.values[index]
    is_power = "dB" in found.unit
    top = float(np.nanquantile(np.abs(values), 0.995)) if is_power else float(values.max())
    mesh = axes.pcolormesh(
        found.times,
        found.frequencies,
        values,
        shading="nearest",
        cmap="RdBu_r" if is_power else "viridis",
        vmin=-top if is_power else 0,
        vmax=top,
    )
    if found.times[0] < 0 < found.times[-1]:
        axes.axvline(0, color=DARK, linewidth=0.7)
    axes.set(xlabel="time (s)", ylabel="frequency (Hz)")
    axes.set_title(title, parse_math=False, fontsize=10)
    figure.colorbar(mesh, label=found.unit.replace(" against", "\nagainst").replace(" -", " −"))
    return figure


def plot_network(found: RhythmFindings, kind: str, band: str | Band) -> Figure:
    figure = Figure(figsize=(10.5, 3.8), layout="constrained")
    *views, matrix = figure.subplots(1, 3, width_ratios=(0.8, 1.1, 1.2))
    draw_views(found, kind, band, views)
    draw_matrix(found, kind, band, matrix)
    figure.suptitle(band_title(found, band), parse_math=False)
    return figure


def network_panels(found: RhythmFindings, kind: str, band: str | Band) -> list[Figure]:
    """The parts of `plot_network` as figures of their own, which wrap on a narrow page."""
    views, matrix = (Figure(figsize=(width, 3.4), layout="constrained") for width in (5.6, 4.4))
    draw_views(found, kind, band, list(views.subplots(1, 2, width_ratios=(0.8, 1.1))))
    draw_matrix(found, kind, band, matrix.add_subplot())
    return [views, matrix]


@cache
def _outline(across: int, up: int) -> Array:
    """Of the template's cortex in that view, in mm in MNI152."""
    from scipy.spatial import ConvexHull

    points = 1e3 * transform(MNI305_TO_152, template_cortex().points)[:, [across, up]]
    return np.asarray(points[ConvexHull(points).vertices])


def draw_outlines(centres: Array, views: list[Axes]) -> list[Array]:
    """The brain's outline and the areas' centres. Returns those centres in each view, in mm."""
    for axes, (title, across, up, ends) in zip(views, VIEWS, strict=True):
        axes.fill(*_outline(across, up).T, facecolor="#F6F6F6", edgecolor=GREY, zorder=0)
        axes.plot(*1e3 * centres[:, [across, up]].T, ".", color=GREY, markersize=3, zorder=1)
        for place, letter in zip((0.0, 0.97), ends, strict=True):
            axes.text(place, 0.95, letter, transform=axes.transAxes)
        axes.set_aspect("equal")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return [1e3 * centres[:, [across, up]] for _, across, up, _ in VIEWS]


def draw_views(found: RhythmFindings, kind: str, band: str | Band, views: list[Axes]) -> None:
    """A thick line joins each bundle's likeliest areas, and thin ones are its significant edges."""
    test = found._test(kind, band)
    for axes, centres in zip(views, draw_outlines(found._areas.centres, views), strict=True):
        for number, bundle in reversed(list(enumerate(test.bundles[:MOST_COLOURED], 1))):
            ink = color(number - 1)
            images = np.argwhere(np.triu((test.members == number) & (test.p_values <= LEVEL)))
            alpha = float(np.clip(10 / max(len(images), 1), 0.04, 0.4))
            axes.add_collection(
                LineCollection(list(centres[images]), colors=ink, lw=0.6, alpha=alpha)
            )
            line = centres[list(bundle.areas)]
            style = "o-" if bundle.placed else "o:"
            axes.plot(*line.T, style, color=ink, linewidth=2.5, markeredgecolor="white", zorder=3)
            axes.annotate(
                str(number), line.mean(axis=0), ha="center", va="center", fontsize=8, zorder=4,
                bbox={"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": ink},
            )  # fmt: skip


def draw_matrix(found: RhythmFindings, kind: str, band: str | Band, axes: Axes) -> None:
    areas, values = found._areas, found._matrix(kind, band)
    draw_values(values, areas.separable, areas.centres, KINDS[kind], kind != "wpli", axes)


def draw_values(
    values: Array, separable: Array, centres: Array, label: str, is_signed: bool, axes: Axes
) -> None:
    """The left hemisphere's areas from front to back, then the right one's."""
    x, y = centres[:, :2].T
    order = np.lexsort((-y, x > 0))
    shown = np.where(separable, values, np.nan)[np.ix_(order, order)]
    top = float(np.abs(values).max())
    axes.set_facecolor(GREY)
    image = axes.imshow(
        shown, "RdBu_r" if is_signed else "viridis", vmin=-top if is_signed else 0, vmax=top
    )
    left = int(np.sum(x <= 0))
    ticks, labels = [left / 2, (left + len(x)) / 2], ["L, front to back", "R, front to back"]
    axes.set_xticks(ticks, labels, fontsize=8)
    axes.set_yticks(ticks, labels, fontsize=8, rotation=90, va="center")
    axes.tick_params(length=0)
    axes.axhline(left - 0.5, color="black", linewidth=0.6)
    axes.axvline(left - 0.5, color="black", linewidth=0.6)
    axes.figure.colorbar(image, ax=axes, label=label, shrink=0.85)
