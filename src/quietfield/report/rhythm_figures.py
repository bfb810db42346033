"""Figures of rhythms: power on the cortex, spectra, time-frequency and networks."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from quietfield.anatomy.cortex import template_cortex
from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.base.arrays import Array, transform
from quietfield.methods.fourier import Band
from quietfield.oscillations.bands import in_hz
from quietfield.oscillations.connectivity import KINDS
from quietfield.oscillations.edges import LEVEL
from quietfield.oscillations.power import fitted_range
from quietfield.oscillations.wavelets import TimeFrequency
from quietfield.report import numbers, surface
from quietfield.report.chart import legend, logarithmic
from quietfield.report.drawing import Drawing, Label, Lines, Markers, Shape, corner_labels
from quietfield.report.overlay import Overlay
from quietfield.report.plate import HALF, Chart, Legend, Plate, Scale
from quietfield.report.rhythm_words import band_title, strongest_area
from quietfield.report.style import DARK, GREY, LIGHT, color
from quietfield.results.rhythms import NAM2, RhythmFindings

MOST_COLOURED = 5  # bundles
# A view's title, its axes in MNI152 across and up, and the labels at its left and right.
VIEWS = (("from above", 0, 1, ("L", "R")), ("from the right", 1, 2, ("back", "front")))


def power_plate(found: RhythmFindings, band: str | Band, relative: bool) -> Plate:
    values = found.power(band, relative) * (100 if relative else NAM2)
    name = f"share of the power in {in_hz(found.broadband)} (%)" if relative else "power (nAm²)"
    title = f"{'Relative power' if relative else 'Power'} of {band_title(found, band)}"
    return _areas(found, title, values, name, signed=False)


def change_plate(found: RhythmFindings, band: str | Band) -> Plate | None:
    """For trials: the change of the band's power after time 0."""
    if (change := found._change(band)) is None:
        return None
    after = numbers.span(0, 1e3 * found._signals.times[-1])
    title = f"Change of {band_title(found, band)} from {after}, not tested"
    return _areas(found, title, change, "induced power against the time before 0 (dB)", signed=True)


def _areas(found: RhythmFindings, title: str, values: Array, name: str, signed: bool) -> Plate:
    """A value for each area on the template's cortex. What lies in no area stays grey."""
    high = float(np.abs(values).max())
    low = high / 4 if signed else 0.999 * float(values.min())
    overlay = Overlay(name, found._areas.centres, values, 1.0, low, high)
    at_nodes = np.append(values, 0)[found._areas.painted]
    return surface.template().plate(
        f"{title}; {surface.TEMPLATE_NAME}", overlay, at_nodes, {}, by_area=True
    )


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
    axes.set_title("Each area's spectrum")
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


def _scale(top: float, is_signed: bool, label: str) -> tuple[str, Scale]:
    """The name of a colour map, and its scale up to `top`."""
    name, top = "RdBu_r" if is_signed else "viridis", top or 1.0
    colors = colormaps[name](np.arange(256), bytes=True)[:, :3]
    return name, Scale(colors, [-top, 0, top] if is_signed else [0, top], label)


def time_frequency(
    found: TimeFrequency, index: int, title: str, mask: Array | None = None
) -> Plate:
    """Of one signal, with the `mask` outlined. Times with no value are grey."""
    values, is_power = found.values[index], "dB" in found.unit
    top = float(np.nanquantile(np.abs(values), 0.995) if is_power else values.max())
    colors, scale = _scale(top, is_power, found.unit.replace(" -", " −"))

    def draw(axes: Axes) -> None:
        axes.set(facecolor=GREY, xlabel="time (s)", ylabel="frequency (Hz)", title=title)
        axes.pcolormesh(
            found.times, found.frequencies, values, shading="nearest", cmap=colors,
            vmin=scale.ticks[0], vmax=scale.ticks[-1], rasterized=True,
        )  # fmt: skip
        if found.times[0] < 0 < found.times[-1]:
            axes.axvline(0, color=DARK, linewidth=0.7)
        if mask is not None and mask.any() and not mask.all() and min(mask.shape) > 1:
            axes.contour(found.times, found.frequencies, mask, [0.5], colors="black", linewidths=1)

    return Plate.of(draw, scale)


@cache
def _outline(across: int, up: int) -> Array:
    """Of the template's cortex in that view, in mm in MNI152."""
    from scipy.spatial import ConvexHull

    points = 1e3 * transform(MNI305_TO_152, template_cortex().points)[:, [across, up]]
    return np.asarray(points[ConvexHull(points).vertices])


def edges_plate(
    title: str, centres: Array, edges: Callable[[Array], list[Shape]], keys: Sequence[Legend]
) -> Plate:
    """The brain's outline in two views. `edges` draws between the areas' `centres` in a view."""
    drawings = []
    for name, across, up, ends in VIEWS:
        outline, places = _outline(across, up), 1e3 * centres[:, [across, up]]
        (left, bottom), (right, top) = outline.min(axis=0), outline.max(axis=0)
        middle = (bottom + top) / 2
        extent = left - 6, right + 6, middle - 92, middle + 92
        shapes: list[Shape] = [
            Lines([np.vstack([outline, outline[0]])], GREY, fill="#F6F6F6"),
            Markers(places, GREY, 1.8, edge_width=0),
            *edges(places),
            *corner_labels(extent, ends),
        ]
        drawings.append(Drawing(extent, f"The network {name}", shapes, title=name))
    return Plate(title, drawings, keys, HALF)


def network_plates(found: RhythmFindings, kind: str, band: str | Band) -> list[Plate]:
    """The significant edges by bundle, and the matrix of all edges."""
    test, areas = found._test(kind, band), found._areas
    bundles = list(enumerate(test.bundles[:MOST_COLOURED], 1))

    def edges(places: Array) -> list[Shape]:
        thin: list[Shape] = []
        thick: list[Shape] = []
        for number, bundle in reversed(bundles):
            pairs = np.argwhere(np.triu((test.members == number) & (test.p_values <= LEVEL)))
            opacity = float(np.clip(15 / max(len(pairs), 1), 0.15, 0.5))
            ink, line = color(number - 1), places[list(bundle.areas)]
            thin.append(Lines(list(places[pairs]), ink, 0.3, opacity=opacity))
            thick.append(Lines([line], ink, 1.6, dashed=not bundle.placed))
            thick.append(Markers(line, ink, 4, "#fff"))
            thick.append(Markers(line.mean(axis=0), "#fff", 9, ink))
            thick.append(Label(line.mean(axis=0), str(number)))
        return thin + thick

    subject = f"{band_title(found, band)}, {KINDS[kind]}"
    entries = [(Markers(np.zeros(2), color(n - 1)), f"bundle {n}") for n, _ in bundles]
    title = f"{subject}: {'significant edges' if bundles else 'no significant edge'}"
    return [
        edges_plate(title, areas.centres, edges, [Legend(entries)] if entries else []),
        matrix_plate(
            f"{subject}: all edges", found._matrix(kind, band), areas.separable, areas.centres,
            KINDS[kind], kind != "wpli",
        ),
    ]  # fmt: skip


def matrix_plate(
    title: str, values: Array, separable: Array, centres: Array, label: str, is_signed: bool
) -> Plate:
    """The left hemisphere's areas from front to back, then the right one's."""
    x, y = centres[:, :2].T
    order = np.lexsort((-y, x > 0))
    shown = np.where(separable, values, np.nan)[np.ix_(order, order)]
    colors, scale = _scale(float(np.nan_to_num(np.abs(shown)).max()), is_signed, label)
    left = int(np.sum(x <= 0))

    def draw(axes: Axes) -> None:
        axes.set(facecolor=GREY, title=title)
        axes.imshow(
            shown, colors, vmin=scale.ticks[0], vmax=scale.ticks[-1], interpolation="nearest"
        )
        ticks, labels = [left / 2, (left + len(x)) / 2], ["L, front to back", "R, front to back"]
        axes.set_xticks(ticks, labels)
        axes.set_yticks(ticks, labels, rotation=90, va="center")
        axes.tick_params(length=0)
        axes.axhline(left - 0.5, color="black", linewidth=0.6)
        axes.axvline(left - 0.5, color="black", linewidth=0.6)

    return Plate.of(draw, scale)
