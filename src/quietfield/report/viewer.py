"""The interactive viewer: its empty plates, and the data that `static/viewer.js` draws in them.

All lengths are in mm.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from quietfield.anatomy import cortex as cortices
from quietfield.anatomy.spaces import MNI305_TO_152, TO_MM, from_head
from quietfield.base.arrays import Array, matrix_power, transform
from quietfield.report import fields, numbers, words
from quietfield.report.backdrop import VIEWS
from quietfield.report.drawing import Drawing
from quietfield.report.overlay import FALL, RISE, UNCOLOURED, Overlay, in_reader_units
from quietfield.report.plate import HALF, Plate
from quietfield.report.slices import IN_SLICE, NEAR_SLICE, Scene
from quietfield.report.style import bright, color, data_address
from quietfield.results.findings import Findings

if TYPE_CHECKING:  # one result's page does not wait for the group's modules
    from quietfield.results.group import GroupFindings

VOXEL = 1.5
BOX = np.array([[-80, -114, -74], [80, 80, 90]])  # about the brain, in MNI152
MOST_FRAMES = 60  # that the time slider stops at, besides the peaks
MOST_VALUES = 1_000_000  # of the map, over all its points and frames

Mesh = tuple[Array, Array, Array | None]  # points, triangles, and the depth of the sulci


@dataclass(frozen=True)
class Viewer:
    """`brain` has the slices and the cortex, and `below` the time courses and the field maps."""

    data: dict[str, Any]
    brain: Plate
    below: list[Plate]
    note: str


@dataclass(frozen=True, eq=False)
class Contrast:
    """What the viewer shows of one contrast. A single result has just one, without a name.

    `courses` is (sources, samples) in nAm. `first` is the sample to open at, and `peaks` has the
    sample that a click on each source goes to.
    """

    name: str
    courses: Array
    first: int
    peaks: Sequence[int]


def _frames(count: int, contrasts: Sequence[Contrast]) -> Array:
    """The samples that the time slider stops at."""
    even = np.linspace(0, count - 1, min(count, MOST_FRAMES)).round()
    return np.union1d(even, [n for each in contrasts for n in (each.first, *each.peaks)]).astype(
        int
    )


def of_result(result: Findings, scene: Scene) -> Viewer:
    times, own, found = result.times, result._cortex, result._shown_map
    courses = np.reshape([1e9 * source.moment for source in result.sources], (-1, len(times)))
    peaks = np.abs(courses).argmax(axis=1).tolist()
    contrast = Contrast("", courses, words.peak_sample(result), peaks)
    samples, series = _frames(len(times), [contrast]), None
    if scene.overlay is not None and found is not None and found._courses is not None:
        series = in_reader_units(found.name)[1] * found._courses.series(samples)
    if own is not None and own.own:
        mesh: Mesh = transform(scene.to_frame, own.points), own.triangles, None
    else:
        mesh = _template(scene.to_frame @ np.linalg.inv(from_head(result.frames, "mni")))
    to_mni152 = from_head(result.frames, "mni152") @ np.linalg.inv(scene.to_frame)
    data = _brain(scene, [place.name for place in result.places()], series, mesh, to_mni152)
    all_maps = [] if result._rhythm else fields.field_maps(result, samples)
    data |= _in_time(times, samples, [contrast], not result._rhythm)
    data["fields"] = [_field(maps) for maps in all_maps]
    data["window"] = numbers.span(*result._run.settings.window_ms)
    return _viewer(data, scene, all_maps)


def of_group(
    group: GroupFindings, scene: Scene, contrasts: Sequence[Contrast], series: Array | None
) -> Viewer:
    """`series` (contrasts, points, bins) are the values of the scene's overlay."""
    samples = _frames(len(group.times), contrasts)
    layers = None if series is None else np.hstack(list(series[..., samples]))
    names, mesh = [place.name for place in group.places()], _template(TO_MM @ MNI305_TO_152)
    data = _brain(scene, names, layers, mesh, np.linalg.inv(TO_MM))
    data |= _in_time(group.times, samples, contrasts, True)
    data |= {"fields": [], "window": numbers.span(*group._run.window_ms), "isGroup": True}
    return _viewer(data, scene, [])


def _viewer(data: dict[str, Any], scene: Scene, all_maps: Sequence[fields.Maps]) -> Viewer:
    names = [f"The {view.title} slice. Arrow keys move the cursor." for view in VIEWS]
    panels = [Drawing((0, 1, 0, 1), name) for name in (*names, "The cortex. Arrow keys turn it.")]
    brain = Plate("", panels, [] if scene.overlay is None else [scene.overlay.scale])
    below = [
        Plate("", [maps.head(part) for part in fields.PARTS], [maps.scale()], HALF)
        for maps in all_maps
    ]
    if data["times"] and data["sources"]:
        below.insert(0, Plate("", [Drawing((0, 2, 0, 1), "The sources' time courses")], (), HALF))
    note = scene.note
    if data["cortex"]["depth"] is not None and scene.backdrop.frame == "MRI":
        note += " The cortex is the template's (fsaverage) fitted to this MRI, not the subject's."
    return Viewer(data, brain, below, note)


def _in_time(
    times: Array, samples: Array, contrasts: Sequence[Contrast], has_times: bool
) -> dict[str, Any]:
    shown = times[samples] if has_times else times[:0]
    return {
        "times": [round(1e3 * float(time), 3) for time in shown],
        "timeLabels": [numbers.milliseconds(time, times) for time in shown],
        "contrasts": [
            {
                "name": each.name,
                "courses": np.nan_to_num(each.courses[:, samples]).round(3).tolist(),
                "first": int(np.searchsorted(samples, each.first)),
                "peaks": np.searchsorted(samples, each.peaks).tolist(),
            }
            for each in contrasts
        ],
    }


def _template(to_frame: Array) -> Mesh:
    """Halfway between the white and the pial surface."""
    white, pial = (
        [cortices.template_file(name, side) for side in cortices.SIDES]
        for name in ("white", "pial")
    )
    points = np.vstack([inner[0] + outer[0] for inner, outer in zip(white, pial, strict=True)]) / 2
    triangles = np.vstack([white[0][1], white[1][1] + cortices.TEMPLATE_SIZE])
    depth = np.concatenate([cortices.template_file("sulc", side) for side in cortices.SIDES])
    return transform(to_frame, points / 1e3), triangles, depth


def _brain(
    scene: Scene, names: Sequence[str], series: Array | None, mesh: Mesh, to_mni152: Array
) -> dict[str, Any]:
    points, triangles, depth = mesh
    sources = []
    for index, (source, name) in enumerate(zip(scene.sets[0], names, strict=True)):
        region, direction = scene.region(source), scene.to_frame[:3, :3] @ source.orientation / 1e3
        sources.append(
            {
                "title": f"{index + 1}: {name}",
                "color": bright(index),
                "ink": color(index),
                "place": scene.points[index].round(3).tolist(),
                "direction": np.nan_to_num(direction).round(3).tolist(),
                "region": None if region is None else region.round(3).tolist(),
                "axes": None if region is None else matrix_power(region, 0.5).round(2).tolist(),
            }
        )
    is_wide = len(points) > 2**16
    return {
        "backdrop": scene.backdrop.name,
        "inSlice": IN_SLICE,
        "nearSlice": NEAR_SLICE,
        "volume": _volume(scene, to_mni152),
        "sources": sources,
        "map": None if scene.overlay is None else _map(scene.overlay, series),
        "cortex": {
            "points": _packed(np.rint(50 * points), "<i2"),
            "wide": is_wide,
            "triangles": _packed(triangles, "<u4" if is_wide else "<u2"),
            "depth": None if depth is None else _packed(127 * np.tanh(2 * depth), "i1"),
        },
    }


def _packed(values: Array, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _map(overlay: Overlay, series: Array | None) -> dict[str, Any]:
    """A value is one byte: its share of the `largest` in its layer, which is a time of a contrast.

    If not all points fit, the weakest are left out, and the threshold cannot go below `floor`.
    """
    values = overlay.values[:, None] if series is None else series
    heights, largest = np.abs(values).max(axis=1), np.abs(values).max(axis=0)
    order = np.argsort(-heights)[: np.count_nonzero(heights)]
    kept, left_out = np.split(order, [MOST_VALUES // values.shape[1]])
    shares = values[kept] / np.where(largest > 0, largest, 1)
    return {
        "name": overlay.name,
        "when": overlay.when if series is None else None,
        "step": overlay.step,
        "low": overlay.low,
        "high": overlay.high,
        "floor": min(float(heights[left_out].max(initial=0)), overlay.low),
        "threshold": overlay.threshold,
        "signs": [bool(values.min() < -overlay.low), bool(values.max() > overlay.low)],
        "colors": {"rise": RISE.tolist(), "fall": FALL.tolist(), "none": UNCOLOURED},
        "points": _packed(np.rint(50 * overlay.points[kept]), "<i2"),
        "largest": largest.astype(float).tolist(),
        "values": _packed(np.rint(127 * shares.T), "i1"),
    }


def _field(maps: fields.Maps) -> dict[str, Any]:
    """The coefficients are (frames, parts, sites), for a colour scale that ends at 1."""
    scale = maps.scale()
    return {
        "sites": maps.sites.round(5).tolist(),
        "gap": maps.gap,
        "reach": maps.reach,
        "signed": maps.signed,
        "contours": fields.CONTOURS,
        "flat": fields.FLAT,
        "extent": fields.EXTENT,
        "colors": scale.colors.tolist(),
        "coefficients": _packed(maps.coefficients.transpose(2, 0, 1) / scale.ticks[-1], "<f4"),
    }


def _volume(scene: Scene, to_mni152: Array) -> dict[str, Any]:
    """Its axial slices as one tall picture, the lowest first."""
    from PIL import Image

    corners = np.stack(np.meshgrid(*BOX.T / 1e3), axis=-1).reshape(-1, 3)
    corners = transform(np.linalg.inv(to_mni152), corners)
    low, high = np.round(corners.min(axis=0)), corners.max(axis=0)
    axes = [np.arange(first, last, VOXEL) for first, last in zip(low, high, strict=True)]
    picture = scene.backdrop.grey(axes).astype(np.uint8).reshape(-1, len(axes[0]))
    Image.fromarray(picture).save(buffer := io.BytesIO(), "jpeg", quality=88)
    return {
        "image": data_address(buffer.getvalue(), "jpeg"),
        "corner": low.tolist(),
        "shape": [len(each) for each in axes],
        "step": VOXEL,
    }
