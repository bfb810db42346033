"""What the experiments share: claims, and the methods on the papers' arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from quietfield.base.arrays import Array
from quietfield.core.estimate import Estimate
from quietfield.methods.problem import Method, Problem
from quietfield.noise import select
from quietfield.noise.model import NoiseModel
from quietfield.noise.samples import Samples
from quietfield.simulate import SensorArray


@dataclass(frozen=True)
class Claim:
    """`reason` says why, where the claim does not hold."""

    claim: str
    paper_value: float | str
    value: float | str
    holds: bool
    reason: str = ""


@dataclass(frozen=True)
class Outcome:
    title: str
    settings: str
    claims: list[Claim]
    figures: dict[str, Figure]


def claim(
    text: str, paper_value: float | str, value: float | str, holds: Any, reason: str = ""
) -> Claim:
    value = value if isinstance(value, str) else float(f"{value:.3g}")
    return Claim(
        text,
        paper_value,
        value,
        bool(holds),
        "" if holds else reason or "The measured value misses the bound.",
    )


def noise_model(array: SensorArray, noise: Array, name: str) -> NoiseModel:
    """A spatial model of the samples, on the channels as they are, with no change of reference."""
    types = np.array(array.info.get_channel_types())
    request = select.Request(name, 1, types, np.zeros((len(types), 0)), spatial_only=True)
    return select.fit(Samples.of([noise]), [noise], array.info["sfreq"], request)


def white(n_channels: int, deviation: float) -> NoiseModel:
    return NoiseModel("white", np.eye(n_channels) / deviation)


def solve(
    method: Method,
    array: SensorArray,
    data: Array,
    noise: NoiseModel,
    grid: Array,
    n_sources: int | None = 0,
    **more: Any,
) -> Estimate:
    """The method on the paper's own grid, which is a plane."""
    times = np.arange(data.shape[1]) / array.info["sfreq"]
    return method.solve(Problem(data, times, array._head, noise, grid, n_sources, **more))


def plane(across: Array, up: Array, level: float, axes: tuple[int, int] = (0, 1)) -> Array:
    """Points of a plane, with `across` running fastest."""
    points = np.full((len(up), len(across), 3), level)
    points[..., axes[0]], points[..., axes[1]] = np.meshgrid(across, up)
    return points.reshape(-1, 3)


def values_of(estimate: Estimate) -> Array:
    assert estimate.map is not None
    return estimate.map.values


def errors(estimate: Estimate, truth: Array) -> Array:
    """Each true source's distance from the nearest that was found, in mm."""
    found = np.array([source.position for source in estimate.sources] or [np.full(3, np.inf)])
    return np.asarray(1e3 * np.linalg.norm(found[:, None] - truth, axis=2).min(axis=0))


def draw_plane(
    axes: Axes,
    points: Array,
    values: Array,
    title: str,
    truth: Sequence[Array] | Array = (),
    shown: tuple[int, int] = (0, 1),
    bottom: float = 0.0,
) -> None:
    flat = 100 * points[:, list(shown)]
    levels = np.linspace(min(values.min(), bottom), values.max() * 1.0001, 21)
    drawn = axes.tricontourf(flat[:, 0], flat[:, 1], values, levels, cmap="YlGnBu")
    axes.figure.colorbar(
        drawn,
        ax=axes,
        shrink=0.7,
        ticks=levels[::10],
        format="%.0f" if values.max() >= 100 else "%.3g",
    )
    for place in truth:
        axes.plot(
            *100 * place[list(shown)],
            "o",
            markerfacecolor="none",
            markeredgecolor="#D55E00",
            markersize=11,
        )
    axes.set(aspect="equal", xlabel=f"{'xyz'[shown[0]]} (cm)", ylabel=f"{'xyz'[shown[1]]} (cm)")
    axes.set_title(title, fontsize=10)
