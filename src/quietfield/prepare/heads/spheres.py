"""The spherical head of a recording: fitted to its head points, or the user's."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from quietfield.anatomy.head_points import HeadPoints
from quietfield.base.arrays import Array, unit
from quietfield.base.errors import InputError, in_python, listing, option
from quietfield.core.warning import warn
from quietfield.head.eeg import RELATIVE_RADII
from quietfield.head.meg import Coil
from quietfield.head.sphere import Sphere
from quietfield.prepare.heads.description import HeadDescription
from quietfield.prepare.heads.forward import joined
from quietfield.prepare.options import Centered
from quietfield.prepare.sensors.channels import types_of
from quietfield.prepare.sensors.coils import device_to_head, read_coils
from quietfield.prepare.sensors.electrodes import Electrodes

_NO_MARKERS = (
    " This KIT file holds no markers. Export it after coregistration, or put its .mrk, .elp and "
    ".hsp files beside it, under its own name."
)


def build_sphere(
    head: Any,
    info: mne.Info,
    names: Sequence[str],
    electrodes: Electrodes | None,
    points: HeadPoints,
) -> tuple[Sphere, HeadDescription]:
    """The sphere and its description. `head` is None, a `Centered` or MNE's sphere."""
    is_eeg = types_of(info, names) == "eeg"
    meg = [name for name, eeg in zip(names, is_eeg, strict=True) if not eeg]
    coils, from_coils = read_coils(info, meg)
    if meg and np.array_equal(device_to_head(info), np.eye(4)):
        if head is None and not info["dig"]:
            raise InputError(
                "The recording has no head position and no head points, as with an empty room. "
                "It can serve as noise; to localize in it, give a head model"
                + in_python(".", f" or {option('origin_mm')}.")
                + _NO_MARKERS * bool(info.get("kit_system_id"))
            )
        warn("device_frame_is_head")
    center, scalp, brain, berg = _shells(head, points, bool(is_eeg.any()))

    if coils:
        nearest = _nearest_points(coils[: len(meg)], center)
        distances = np.linalg.norm(nearest - center, axis=1)
        measured = (
            points.scalp() is not None if head is None else bool(getattr(head, "radius", None))
        )
        under = _under_scalp(nearest, center, scalp, points) if measured else 0
        # Shrink the radius to clear the sensors if it was guessed, or if the head is oval.
        if (not measured and distances.min() > 0.065) or (
            measured and head is None and not under and distances.min() < brain + 0.003
        ):
            brain = min(brain, distances.min() - 0.01)
        if distances.min() <= brain:
            raise InputError(
                "Sensors lie inside the conductor: "
                f"{listing(np.array(meg)[distances <= brain], 4)}. "
                f"The nearest is {distances.min() * 1e3:.0f} mm from the centre, and the brain's "
                f"radius is {brain * 1e3:.0f} mm. Check the head position, the centre and their "
                "units."
            )
        if under:
            warn("sensors_under_scalp", count=under)

    places, from_electrodes = np.zeros((0, 3)), np.zeros((0, 0))
    if electrodes is not None and is_eeg.any():
        places, from_electrodes = electrodes.layout([n for n in names if n not in meg])
        places = _on_scalp(places, center, scalp, brain)
    mixing = joined(is_eeg, from_coils, from_electrodes)
    description = HeadDescription(
        kind="sphere",
        center_mm=tuple(center * 1e3),
        radius_mm=scalp * 1e3,
        brain_radius_mm=brain * 1e3,
    )
    return Sphere.build(center, brain, coils, places, berg, mixing), description


def _nearest_points(coils: Sequence[Coil], center: Array) -> Array:
    """Each coil's point that is nearest to the centre."""
    points, sizes = np.concatenate([c.points for c in coils]), [len(c.points) for c in coils]
    order = np.lexsort(
        [np.linalg.norm(points - center, axis=1), np.repeat(range(len(coils)), sizes)]
    )
    return np.asarray(points[order[np.cumsum(sizes) - sizes]])


def _under_scalp(places: Array, center: Array, scalp: float, points: HeadPoints) -> int:
    """How many sensors lie inside both the sphere and the nearest head points."""
    heights = np.full(len(places), scalp)
    if (shape := points.scalp()) is not None:
        nearest = np.argsort(-unit(places - center) @ unit(shape - center).T, axis=1)[:, :3]
        heights = np.minimum(scalp, np.linalg.norm(shape - center, axis=1)[nearest].min(axis=1))
    return int(np.sum(np.linalg.norm(places - center, axis=1) < heights))


def _shells(
    head: Any, points: HeadPoints, has_eeg: bool
) -> tuple[Array, float, float, Array | None]:
    """The centre, the radii of scalp and brain, and Berg's parameters if the model has its own."""
    if head is None:
        center, scalp = points.sphere()
        return center, scalp, scalp * RELATIVE_RADII[0], None
    center = np.array(head.center if isinstance(head, Centered) else head["r0"], dtype=float)
    layers = [] if isinstance(head, Centered) else head["layers"]
    if not np.abs(center).max() < 1 or (layers and layers[-1]["rad"] > 1):
        raise InputError(
            "The sphere's centre or radius is over 1 m, so it is probably in mm. Give metres."
        )
    if layers:
        berg = np.array([head["mu"], head["lambda"]], dtype=float)
        return center, float(layers[-1]["rad"]), float(layers[0]["rad"]), berg
    scalp = points.sphere(quiet=not has_eeg)[1]
    return center, scalp, scalp * RELATIVE_RADII[0], None


def _on_scalp(places: Array, center: Array, scalp: float, brain: float) -> Array:
    """Electrodes stay where they were measured, as in MNE, unless that is inside the brain."""
    distances = np.linalg.norm(places - center, axis=1, keepdims=True)
    off = float(np.median(np.abs(distances - scalp)))
    if off > 0.3 * scalp:
        raise InputError(
            f"The electrodes lie {off * 1e3:.0f} mm from the sphere's surface. Check the unit and "
            "the frame of both, or let the sphere be fitted."
        )
    if off > 0.12 * scalp:
        warn("electrodes_off_sphere", distance_mm=off * 1e3)
    return np.where(distances > brain * 1.01, places, center + unit(places - center) * brain * 1.01)
