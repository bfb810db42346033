"""The coregistration as a figure, with a verdict on it."""

from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.prepare.heads.coregistration import VIEWS, Coregistration
from quietfield.report.drawing import Drawing, Lines, Markers, Shape, circle, corner_labels
from quietfield.report.plate import Legend, Plate
from quietfield.results.findings import Findings
from quietfield.results.privacy import without_face

_ENDS = (("from the right", "back", "front"), ("from behind", "L", "R"), ("from above", "L", "R"))
_SCALPS = {
    "subject": "the subject's scalp",
    "bem": "the scalp of the BEM",
    "template": "the template's scalp (fsaverage), fitted to this head",
}
LIMITS = (0.005, 0.01)  # metres from the scalp
_DISTANCES = {"under 5 mm": "#009E73", "5 to 10 mm": "#E69F00", "over 10 mm": "#D55E00"}
MOST_FAR = 0.2  # the share of points beyond the second limit in a good fit
UNDER_SCALP = -0.003  # metres; a MEG sensor below this cannot be right
# The warnings that say that the sensors and the head do not fit together.
_MISFITS = {
    "template_fits_poorly", "electrodes_off_scalp", "head_points_off_scalp", "sensors_under_scalp",
    "brain_off_head_points", "transform_shifted", "device_frame_is_head",
    "forward_other_head_position",
}  # fmt: skip


@dataclass(frozen=True)
class Check:
    """`verdict` is good, fair, poor or not checked, and `text` gives the reasons."""

    verdict: str
    text: str
    plate: Plate


def check(result: Findings) -> Check | None:
    if result._coregistration is None:
        return None
    found = without_face(result._coregistration)
    verdict, reason = _verdict(found, {each.code for each in result.diagnostics})
    if found.scalp == "template" and verdict != "not checked":
        reason += " That scalp is the template's, so the brain's position in the head is assumed."
    return Check(verdict, " ".join([reason, *_distances(found)]), _plate(result, found))


def _verdict(found: Coregistration, warnings: set[str]) -> tuple[str, str]:
    remedy = "Positions may be off by a centimetre or more, so check the fiducials and head points."
    if warnings & _MISFITS:
        return "poor", f"A warning above says that the sensors do not fit the head. {remedy}"
    if found.coil_heights.min(initial=0) < UNDER_SCALP:
        return "poor", f"Some MEG sensors lie inside the head. {remedy}"
    measured = found.electrode_heights if found.measured else np.zeros(0)
    if not len(distances := np.abs(np.r_[found.point_heights, measured])):
        if len(found.electrodes):
            return "not checked", "The electrodes have standard positions, not measured ones."
        return "not checked", "No points were digitised on the scalp."
    median, far = np.median(distances), np.mean(distances > LIMITS[1])
    if median > LIMITS[1]:
        return "poor", f"Most digitised points lie over 10 mm from the scalp. {remedy}"
    if median > LIMITS[0] or far > MOST_FAR:
        return (
            "fair",
            "Many digitised points lie off the scalp, so positions may be several mm off.",
        )
    return "good", "Most digitised points lie within 5 mm of the scalp."


def _distances(found: Coregistration) -> list[str]:
    parts = []
    for name, own in (
        ("head points", found.point_heights),
        ("electrodes", found.electrode_heights),
    ):
        if len(sizes := 1e3 * np.abs(own)):
            parts.append(
                f"The {len(sizes)} {name} lie a median of {np.median(sizes):.1f} mm from the "
                f"scalp, and at most {sizes.max():.0f} mm."
            )
    if len(gaps := 1e3 * found.coil_heights):
        parts.append(
            f"The MEG sensors are {gaps.min():z.0f} to {gaps.max():z.0f} mm above the scalp."
        )
    return parts


def _markers(found: Coregistration) -> list[tuple[Markers, str]]:
    """With their points in three dimensions, in mm."""

    def by_distance(points: Array, heights: Array) -> list[tuple[Array, str, str]]:
        classes = np.searchsorted(LIMITS, np.abs(heights))
        return [(1e3 * points[classes == n], *own) for n, own in enumerate(_DISTANCES.items())]

    entries = [(Markers(1e3 * found.coils, "#8CC0DC", 2.6, shape="s"), "MEG sensor")]
    for points, text, ink in by_distance(found.points, found.point_heights):
        entries.append((Markers(points, ink, 2.2), f"head point, {text} off"))
    for points, text, ink in by_distance(found.electrodes, found.electrode_heights):
        entries.append((Markers(points, "none", 3.6, ink, 0.8), f"electrode, {text} off"))
    entries.append((Markers(1e3 * found.fiducials, "none", 7, "#000", 0.9, "+"), "fiducial"))
    return [entry for entry in entries if len(entry[0].points)]


def _plate(result: Findings, found: Coregistration) -> Plate:
    sphere, entries, middle = result._run.head_model, _markers(found), np.array([0, 10, 40])
    everything = np.vstack([middle, *(markers.points for markers, _ in entries)])
    half = float(np.clip(np.abs(everything - middle).max() + 12, 125, 400))
    drawings = []
    for axes, outline, (title, *ends) in zip(map(list, VIEWS), found.outlines, _ENDS, strict=True):
        x, y = middle[axes]
        extent = x - half, x + half, y - half, y + half
        shapes: list[Shape] = [
            Lines([1e3 * np.vstack([outline, outline[0]])], "#8a7563", fill="#f1e6dc")
        ]
        if sphere.center_mm and sphere.radius_mm:
            ring = circle(np.array(sphere.center_mm)[axes], sphere.radius_mm)
            shapes.append(Lines([ring], "#555", 0.5, dashed=True))
        shapes += [replace(markers, points=markers.points[:, axes]) for markers, _ in entries]
        shapes += corner_labels(extent, ends)
        if axes == [0, 1]:  # all views have one scale, and this one has room for it
            ruler = np.add([[-50, 0], [0, 0]], [x + half - 5, y - half + 2])
            shapes += [Lines([ruler]), *corner_labels(extent, ["", "", "", "50 mm"])]
        drawings.append(Drawing(extent, f"The head {title}", shapes, title=title))
    title = f"Sensors and digitised points on {_SCALPS[found.scalp]}, without the face"
    title += ". The dashed circle is the spherical head model" * bool(sphere.center_mm)
    return Plate(title, drawings, [Legend(entries)])
