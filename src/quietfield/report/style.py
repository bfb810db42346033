"""Colours that colour-blind readers can tell apart, and figures that need no display."""

from __future__ import annotations

import base64
from typing import TYPE_CHECKING

import numpy as np

from quietfield.base.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette.
COLORS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
_BRIGHT = ("#FF8C42", "#4DB8FF", "#3DDC97", "#F5A9D0", "#FFC94D", "#B3E5FF", "#FFFFFF", "#F0E442")
DARK, GREY, LIGHT = "#333333", "#B3B3B3", "#CCCCCC"
_SIGNED = ("#06305F", "#1C75B5", "#9CCBE8", "#F7F7F7", "#F5B39A", "#CC4A2F", "#66101A")
_SIZES = ("#FCFBFD", "#C2BEDE", "#7560AC", "#3A0878")
MARKERS = "osD^vPX*h"
UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "eeg": (1e6, "µV")}
PANEL = 3.6  # inches
FONT = 7.5  # points, at the size at which a figure is printed


def color(index: int) -> str:
    return COLORS[index % len(COLORS)]


def bright(index: int) -> str:
    """The same hue, for a dark image."""
    return _BRIGHT[index % len(_BRIGHT)]


def field_colors(levels: Array, signed: bool) -> Array:
    """(..., 3) bytes for levels from 0 to 1. NaN is white."""
    stops = np.array([list(bytes.fromhex(each[1:])) for each in (_SIGNED if signed else _SIZES)])
    mixed = [np.interp(levels, np.linspace(0, 1, len(stops)), own) for own in stops.T]
    return np.asarray(np.nan_to_num(np.stack(mixed, axis=-1), nan=255).round().astype(np.uint8))


def panels(
    count: int, columns: int, height: float = PANEL, width: float = PANEL
) -> tuple[Figure, list[Axes]]:
    from matplotlib.figure import Figure

    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="compressed")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def data_address(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64," + base64.b64encode(content).decode()
