"""The data of the page's viewer, whose script is `static/viewer.js`. All lengths are in mm."""

import base64
import io
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from markupsafe import Markup

from quietfield.anatomy import cortex as cortices
from quietfield.anatomy.mri import Volume
from quietfield.anatomy.spaces import MNI305_TO_152, TO_MM, from_head
from quietfield.base.arrays import Array, matrix_power, transform
from quietfield.core.source import CHI2_95
from quietfield.report.slices import FALL, RISE, Overlay, Scene
from quietfield.report.style import bright, data_address
from quietfield.results.findings import Findings
from quietfield.results.group import GroupFindings

VOXEL = 1.5
BOX = np.array([[-80, -114, -74], [80, 80, 90]])  # about the brain, in MNI152
MOST_POINTS, MOST_FRAMES = 6000, 60


@cache
def scripts() -> Markup:
    static = files("quietfield.report") / "static"
    return Markup("\n".join((static / n).read_text("utf-8") for n in ("three.min.js", "viewer.js")))


def frames_of(n_times: int, first: int) -> Array:
    """The samples that the time slider stops at."""
    return np.union1d(
        np.linspace(0, n_times - 1, min(n_times, MOST_FRAMES)).round(), [first]
    ).astype(int)


def of_result(
    result: Findings, scene: Scene, titles: Sequence[str], samples: Array, first: int
) -> dict[str, Any]:
    """`first` is the sample that is shown at the start."""
    own, found, overlay = result._cortex, result._shown_map, scene.overlay
    courses = np.reshape([1e9 * s.moment[samples] for s in result.sources], (-1, len(samples)))
    series = None
    if overlay is not None and found is not None and (series := found._at(samples)) is not None:
        peak = samples[np.abs(series).max(axis=0).argmax()]
        overlay = Overlay.of(found, scene.to_frame, int(peak))
    from_mni = scene.to_frame @ np.linalg.inv(from_head(result.frames, "mni"))
    mesh = _template(from_mni)
    if own is not None and own.own:
        mesh = transform(scene.to_frame, own.points), own.triangles, None
    to_mni152 = from_head(result.frames, "mni152") @ np.linalg.inv(scene.to_frame)
    data = _data(replace(scene, overlay=overlay), titles, courses, series, mesh, to_mni152)
    times = [] if result._rhythm else ((1e3 * result.times[samples]).round(1) + 0).tolist()
    return data | {"times": times, "first": int(np.searchsorted(samples, first)) * bool(times)}


def of_group(
    group: GroupFindings, scene: Scene, titles: Sequence[str], courses: Array, series: Array | None
) -> dict[str, Any]:
    """Each contrast's `courses` (contrasts, sources, bins) in nAm, and `series` (contrasts, points,
    bins) of the scene's overlay. The time slider stops at the window's bins."""
    samples = frames_of(len(group.times), 0)
    moving, courses = None, courses[..., samples]
    strengths = np.sum(courses**2, axis=1)
    if series is not None:
        moving = np.hstack(list(series[..., samples]))
        strengths = series[..., samples].max(axis=1)
    mesh = _template(TO_MM @ MNI305_TO_152)
    data = _data(scene, titles, courses[0], moving, mesh, np.linalg.inv(TO_MM))
    data["contrasts"] = [
        {"name": name, "courses": own.round(3).tolist(), "first": int(strength.argmax())}
        for name, own, strength in zip(group._run.contrasts, courses, strengths, strict=True)
    ]
    times = ((1e3 * group.times[samples]).round(1) + 0).tolist()
    shown = bool(group.sources or group.clusters)
    return data | {"times": times * shown, "first": data["contrasts"][0]["first"] * shown}


Mesh = tuple[Array, Array, Array | None]  # points, triangles, and the depth of the sulci


def _template(to_frame: Array) -> Mesh:
    white = cortices.template_cortex()
    pial = np.vstack([cortices.template_file("pial", side)[0] for side in cortices.SIDES]) / 1e3
    depth = np.concatenate([cortices.template_file("sulc", side) for side in cortices.SIDES])
    return transform(to_frame, (white.points + pial) / 2), white.triangles, depth


def _data(
    scene: Scene,
    titles: Sequence[str],
    courses: Array,
    series: Array | None,
    mesh: Mesh,
    to_mni152: Array,
) -> dict[str, Any]:
    turn, (points, triangles, depth) = scene.to_frame[:3, :3], mesh
    sources = []
    for index, (source, title) in enumerate(zip(scene.sets[0], titles, strict=True)):
        region = None
        if source.covariance is not None and np.isfinite(source.covariance).all():
            region = (
                matrix_power(CHI2_95 * turn @ source.covariance @ turn.T, 0.5).round(2).tolist()
            )
        sources.append(
            {"title": title, "color": bright(index), "region": region}
            | {"place": scene.points[index].round(3).tolist()}
            | {"course": np.nan_to_num(courses[index]).round(3).tolist()}
        )
    return {
        "frame": scene.backdrop.frame,
        "volume": _volume(scene, to_mni152),
        "sources": sources,
        "map": None
        if scene.overlay is None
        else _map(scene.overlay, series, scene.points, courses),
        "cortex": {"points": _packed(50 * points, "<i2"), "wide": len(points) > 2**16}
        | {"triangles": _packed(triangles, "<u4" if len(points) > 2**16 else "<u2")}
        | {"depth": None if depth is None else _packed(127 * np.tanh(2 * depth), "i1")},
    }


def _packed(values: Array, kind: str) -> str:
    return base64.b64encode(np.rint(values).astype(kind).tobytes()).decode()


def _map(overlay: Overlay, series: Array | None, sources: Array, courses: Array) -> dict[str, Any]:
    """A map of the whole window follows the strength of the source nearest to each point."""
    heights = np.abs(overlay.values) if series is None else np.abs(series).max(axis=1)
    most = MOST_POINTS * MOST_FRAMES // max(MOST_FRAMES, 0 if series is None else series.shape[1])
    kept = np.argsort(-heights)[: min(most, int(np.sum(heights > 0.3 * overlay.low)))]
    points, name = overlay.points[kept], overlay.name
    values = overlay.values[kept, None] if series is None else series[kept]
    if series is None and np.ptp(courses, axis=1).any():
        nearest = np.linalg.norm(points[:, None] - sources, axis=2).argmin(axis=1)
        shares = np.abs(courses) / np.maximum(np.abs(courses).max(axis=1, keepdims=True), 1e-30)
        above = np.abs(values) - overlay.low
        values = np.sign(values) * np.minimum(np.abs(values), overlay.low + above * shares[nearest])
        values, name = values * (shares[nearest] > 0.2), name + ", fading with each source's course"
    return {
        "name": name, "step": overlay.step, "low": overlay.low, "high": overlay.high,
        "points": _packed(50 * points, "<i2"), "rise": RISE.tolist(), "fall": FALL.tolist(),
        "values": _packed(np.clip(32000 * values.T / overlay.high, -32000, 32000), "<i2"),
    }  # fmt: skip


def _volume(scene: Scene, to_mni152: Array) -> dict[str, Any]:
    """Its transverse slices as one tall picture, the lowest first."""
    from PIL import Image

    corners = np.stack(np.meshgrid(*BOX.T / 1e3), axis=-1).reshape(-1, 3)
    corners = transform(np.linalg.inv(to_mni152), corners)
    low, high = np.round(corners.min(axis=0)), corners.max(axis=0)
    axes = [np.arange(*ends, VOXEL, dtype=np.float32) for ends in zip(low, high, strict=True)]
    voxels = _sampled(scene.backdrop.volume.seen_from(np.linalg.inv(TO_MM)), axes)
    if (mask := scene.backdrop.mask) is not None:
        voxels = voxels * _sampled(mask.seen_from(np.linalg.inv(TO_MM)), axes)
    grey = np.clip(np.nan_to_num(voxels) * np.float32(217 / scene.backdrop.white), 0, 255)
    picture, buffer = grey.astype(np.uint8).reshape(-1, len(axes[0])), io.BytesIO()
    Image.fromarray(picture).save(buffer, "jpeg", quality=88)
    return {
        "image": data_address(buffer, "jpeg"),
        "corner": low.tolist(),
        "shape": [len(each) for each in axes],
        "step": VOXEL,
    }


def _sampled(volume: Volume, axes: Sequence[Array]) -> Array:
    """(z, y, x): the nearest voxels. An axis with no bearing on an index is skipped."""
    spread = axes[0], axes[1][:, None], axes[2][:, None, None]
    cells, inside = [], np.ones((1, 1, 1), bool)
    for row, size in zip(volume.to_voxel[:3].astype(np.float32), volume.voxels.shape, strict=True):
        terms = (
            weight * own for weight, own in zip(row, spread, strict=False) if abs(weight) > 1e-6
        )
        index = np.rint(sum(terms, row[3])).astype(np.int32)
        cells.append(index.clip(0, size - 1))
        inside = inside & (index == cells[-1])
    return np.asarray(volume.voxels[tuple(cells)] * inside)
