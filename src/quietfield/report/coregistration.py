"""The picture of the coregistration, as lines and dots for the page, and its words."""

from typing import Any

import numpy as np

from quietfield.base.arrays import Array
from quietfield.prepare.heads.coregistration import VIEWS, Coregistration
from quietfield.results.findings import Findings
from quietfield.results.privacy import without_face

_ENDS = (("from the right", "back", "front"), ("from behind", "L", "R"), ("from above", "L", "R"))
_SCALPS = {
    "subject": "the subject's scalp",
    "bem": "the BEM's scalp",
    "template": "the scalp of the template (fsaverage), as fitted to this head",
}
_COLORS, LIMITS = ("#009E73", "#E69F00", "#D55E00"), (0.005, 0.01)


def picture(result: Findings) -> dict[str, Any] | None:
    if result._coregistration is None:
        return None
    found = without_face(result._coregistration)
    sphere, panels = result._run.head_model, []
    everything = 1e3 * np.vstack([found.points, found.electrodes, found.coils, [[0, 0, 0.04]]])
    middle = np.array([0, 10, 40])
    half = float(np.clip(np.abs(everything - middle).max() + 12, 125, 400))

    def colors(heights: Array) -> list[str]:
        return [_COLORS[n] for n in np.searchsorted(LIMITS, np.abs(heights))]

    for axes, outline, (title, *ends) in zip(map(list, VIEWS), found.outlines, _ENDS, strict=True):
        own = (found.points, found.electrodes, found.coils, found.fiducials)
        points, electrodes, coils, marks = (1e3 * each[:, axes] for each in own)
        circle = sphere.center_mm and [*np.array(sphere.center_mm)[axes], sphere.radius_mm]
        panels.append(
            {"title": title, "ends": ends, "outline": 1e3 * outline, "coils": coils, "marks": marks}
            | {"points": list(zip(points, colors(found.point_heights), strict=True))}
            | {"electrodes": list(zip(electrodes, colors(found.electrode_heights), strict=True))}
            | {"left": middle[axes[0]] - half, "top": -middle[axes[1]] - half, "circle": circle}
        )
    return {"panels": panels, "size": 2 * half, "text": _words(result, found), "colors": _COLORS}


def _words(result: Findings, found: Coregistration) -> str:
    parts = [f"The outline is {_SCALPS[found.scalp]}. The person's face is left out."]
    parts += ["The dashed circle is the head model's sphere."] * bool(
        result._run.head_model.center_mm
    )
    for name, heights in (
        ("head points (dots)", found.point_heights),
        ("electrodes (rings)", found.electrode_heights),
    ):
        if len(sizes := 1e3 * np.abs(heights)):
            parts.append(
                f"The {len(sizes)} {name} lie a median of {np.median(sizes):.1f} mm from it, and "
                f"at most {sizes.max():.0f} mm."
            )
    if len(found.electrodes) and not found.measured:
        parts.append("The electrodes were not measured on this person, so their fit checks little.")
    if len(gaps := 1e3 * found.coil_heights):
        parts.append(
            f"The MEG sensors (squares) are {gaps.min():.0f} to {gaps.max():.0f} mm above it."
        )
    if not len(found.points) and not len(found.electrodes):
        parts.append("No head points were digitised, so the fit cannot be checked.")
    return " ".join(parts + ["Crosses are the fiducials."] * bool(len(found.fiducials)))
