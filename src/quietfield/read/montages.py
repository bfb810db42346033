"""Electrode positions in the head frame. This is the one place that converts them."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import as_file, files
from pathlib import Path

import mne
import numpy as np

from quietfield.base.arrays import Array, transform, unit
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, listing
from quietfield.core.warning import warn
from quietfield.head.sphere import fit_sphere
from quietfield.read.electrode_files import (
    HEAD,
    METRES,
    TEMPLATE,
    UNKNOWN,
    Stated,
    from_mne,
    read_stated,
)
from quietfield.read.files import quiet_mne, reading
from quietfield.read.labels import electrode, template

STANDARD_SHARE = 0.6  # a smaller share of standard labels may be chance, as with A1…H16
_FIDUCIALS = (
    ("lpa", "fidt9", "left", "leftear", "leftperiauricularpoint", "leftpreauricularpoint"),
    ("nasion", "nas", "fidnz", "nz"),
    ("rpa", "fidt10", "right", "rightear", "rightperiauricularpoint", "rightpreauricularpoint"),
)
_DIRECTIONS = dict(zip("RASLPI", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
_USUAL_CENTER = np.array([0.0, 0.08, 0.44])  # of the electrodes' sphere, in radii
_ASTRAY = 0.3  # radii; real heads have their centre within 0.2 of the usual one
_ALIGNED = 0.85  # the cosine of the largest angle between axes that count as the same


@dataclass(frozen=True, eq=False)
class Montage:
    """Positions by electrode key, and real fiducials (left, nasion, right), in the head frame."""

    places: dict[str, Array]
    fiducials: Array | None = None
    unnamed: bool = False


def read_montage(source: mne.channels.DigMontage | PathLike, tied: bool = False) -> Montage:
    """Read positions. With `tied`, a given head model shares their origin, so they do not move."""
    if isinstance(source, mne.channels.DigMontage):
        return _convert(from_mne(source, "The montage"), tied)
    path = Path(source)
    path = path / "coordinates.xml" if path.suffix.lower() == ".mff" else path
    if path.is_file():
        with reading(path, "electrode positions"):
            return _convert(read_stated(path), tied)
    builtin = {name.lower(): name for name in mne.channels.get_builtin_montages()}
    name = builtin.get(str(source).lower().replace("standard_", "colin27_"))
    if name is None:
        raise InputError(
            f"{source} is neither a file nor a standard montage. Those are: "
            f"{listing(builtin.values(), 40)}."
        )
    with quiet_mne():
        return _convert(from_mne(mne.channels.make_standard_montage(name), name), tied)


def corrected_positions(
    places: dict[str, Array], marks: dict[str, Array], tied: bool
) -> Montage | None:
    """A recording's own positions moved to the head frame, or None if they need no change.

    If they are `tied` to sensors or a head model they are never moved, but may get a warning.
    """
    source, points = "The recording", np.array(list(places.values()))
    fiducials = real_fiducials(np.array(list(marks.values())), points)
    to_head = np.eye(4) if fiducials is None else head_frame(fiducials)
    own = {key: transform(to_head, place) for key, place in places.items()}
    turn = _turn(own, source)
    if tied:
        if not np.array_equal(turn, np.eye(3)):
            warn("electrodes_other_axes_kept")
        return None
    found = _settled(
        own, None if fiducials is None else transform(to_head, fiducials), turn, source
    )
    if np.linalg.norm(np.array(list(found.places.values())) - points, axis=1).max() < 0.003:
        return None
    if fiducials is not None and np.array_equal(turn, np.eye(3)):
        warn("electrodes_moved_to_fiducials")
    return found


def head_frame(fiducials: Array) -> Array:
    """The transform to the head frame: x from left ear to right, y through the nasion."""
    left, nasion, right = fiducials
    x = unit(right - left)
    origin = left + x * ((nasion - left) @ x)
    y = unit(nasion - origin)
    matrix = np.eye(4)
    matrix[:3, :3] = [x, y, np.cross(x, y)]
    matrix[:3, 3] = -matrix[:3, :3] @ origin
    return matrix


def real_fiducials(marks: Array, points: Array) -> Array | None:
    """The three fiducials, unless MNE made them up (on the axes, at the points' mean distance)."""
    if not _is_triangle(marks):
        return None
    reach = marks[1, 1]
    on_axes = np.allclose(marks, reach * np.array([[-1, 0, 0], [0, 1, 0], [1, 0, 0]]), atol=1e-5)
    if on_axes and len(points) and abs(np.linalg.norm(points, axis=1).mean() / reach - 1) < 0.08:
        return None
    return marks


def _is_triangle(marks: Array) -> bool:
    return len(marks) == 3 and bool(np.linalg.norm(np.cross(*np.diff(marks, axis=0))) > 1e-4)


def _convert(stated: Stated, tied: bool) -> Montage:
    source = stated.source
    named = {electrode(n): p for n, p in stated.points.items() if n and np.isfinite(p).all()}
    keys = [next((key for key in aliases if key in named), "") for aliases in _FIDUCIALS]
    places = {k: p for k, p in named.items() if p.any() and (k not in keys or k == "nz")}
    if len(places) < 4:
        raise InputError(
            f"{source} gives positions for {len(places)} electrodes. It needs four or more."
        )
    places = _without_strays(places, source)
    points = np.array([p for key, p in places.items() if key not in keys] or [*places.values()])
    scale = _scale(points, stated.scale, source)
    marks = scale * np.array([named[key] for key in keys if key])
    if not _is_triangle(marks) and stated.frame == TEMPLATE:
        marks = _template_fiducials()
    matrix = _to_head(stated.frame, marks)
    places = {key: transform(matrix, scale * place) for key, place in places.items()}
    fiducials = None
    if _is_triangle(marks):
        fiducials = real_fiducials(transform(matrix, marks), np.array(list(places.values())))
    elif stated.frame == UNKNOWN and not _standard(places):
        warn("electrodes_axes_unchecked", source=source)
    found = _settled(places, fiducials, _turn(places, source), source, tied)
    return Montage(found.places, found.fiducials, stated.unnamed)


def _without_strays(places: dict[str, Array], source: str) -> dict[str, Array]:
    """A row of totals or a lost decimal mark lies several heads away from the rest."""
    points = np.array(list(places.values()))
    offsets = points - np.median(points, axis=0)
    distances = np.linalg.norm(offsets, axis=1)
    usual = np.median(distances)
    if len(points) < 8 or not 0 < 3 * usual < distances.max():
        return places
    radius = fit_sphere(offsets[distances <= 3 * usual] / usual)[1]
    far = distances > 3 * usual * max(radius, 1)
    strays = [key for key, is_far in zip(places, far, strict=True) if is_far]
    if strays:
        warn("electrodes_stray", source=source, channels=strays)
    return {key: place for key, place in places.items() if key not in strays}


def _scale(points: Array, stated: float | None, source: str) -> float:
    """The factor to metres: the one that gives a head's size."""
    size = np.abs(points).max()
    radius = size * fit_sphere((points - points.mean(axis=0)) / size)[1]
    for scale in [stated] if stated else METRES.values():
        if 0.04 < radius * scale < 0.16:
            return scale
    if 0.9 < radius < 1.1:
        warn("electrodes_on_unit_sphere", source=source)
        return float(0.095 / radius)
    raise InputError(
        f"The electrodes of {source} lie on a sphere of radius {radius:.3g}, which is not a head's "
        f"size in {'the stated unit' if stated else 'm, cm or mm'}. Check the unit and the decimal "
        "marks."
    )


def _to_head(frame: str, marks: Array) -> Array:
    """Convert by the fiducials, else by the stated axes. Head coordinates stay unchanged."""
    matrix = np.eye(4)
    if _is_triangle(marks):
        by_marks = head_frame(marks)
        is_there = frame == HEAD and np.abs(transform(by_marks, marks) - marks).max() < 0.003
        return matrix if is_there else by_marks
    if frame not in (HEAD, UNKNOWN):
        matrix[:3, :3] = np.transpose([_DIRECTIONS[letter] for letter in frame])
    return matrix


@cache
def _template_fiducials() -> Array:
    with as_file(files("mne") / "data" / "fsaverage" / "fsaverage-fiducials.fif") as path:
        marks = mne.io.read_fiducials(path, verbose="error")[0]
    return np.array([mark["r"] for mark in sorted(marks, key=lambda mark: mark["ident"])], float)


def _standard(places: dict[str, Array]) -> list[str]:
    """The standard labels, if they can show the axes: there are enough, and not all in a plane."""
    shared = [key for key in places if key in template()]
    if len(shared) < max(5, STANDARD_SHARE * len(places)):
        return []
    return [] if _is_flat(np.array([template()[key] for key in shared]), 0.15) else shared


def _is_flat(points: Array, share: float) -> bool:
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spread[-1] <= share * spread[0])


def _turn(places: dict[str, Array], source: str) -> Array:
    """The rotation or reflection that brings standard labels to their sides of the head.

    If an exchange of axes does that, it is preferred, because it is exact.
    """
    if not (shared := _standard(places)):
        return np.eye(3)
    ours, standard = (np.array([each[key] for key in shared]) for each in (places, template()))
    if _is_flat(ours, 0.01):
        raise InputError(
            f"{source} has its electrodes in one plane, as in a layout for plotting. Give "
            "positions in three dimensions, or name a standard montage."
        )
    ours, standard = ours - ours.mean(axis=0), standard - standard.mean(axis=0)
    left, values, right = np.linalg.svd(standard.T @ ours)
    if values.sum() < 0.8 * np.linalg.norm(ours) * np.linalg.norm(standard):
        warn("electrodes_unlike_labels", source=source)
        return np.eye(3)
    turn = left @ right
    exchange = np.sign(turn) * (np.abs(turn) > _ALIGNED)
    return np.asarray(exchange if np.count_nonzero(exchange) == 3 else turn)


def _settled(
    places: dict[str, Array], fiducials: Array | None, turn: Array, source: str, tied: bool = False
) -> Montage:
    """Rotate to the standard axes and, without fiducials, move to a standard head's origin."""
    if not np.array_equal(turn, np.eye(3)):
        warn("electrodes_turned", source=source)
        places = {key: turn @ place for key, place in places.items()}
        tied = tied and np.count_nonzero(turn) == 3
    if fiducials is not None:
        if np.mean([transform(head_frame(fiducials), p)[2] for p in places.values()]) < 0:
            raise InputError(
                f"{source} has its electrodes below its fiducials: the axes are left-handed, or "
                "LPA and RPA are exchanged. Correct the axes or the fiducials."
            )
        return Montage(places, fiducials)
    shift = _shift(places)
    if shift.any():
        warn(
            "electrodes_other_origin",
            source=source,
            distance_mm=np.linalg.norm(shift) * 1e3,
            moved=not tied,
        )
    return Montage(places if tied else {key: place + shift for key, place in places.items()})


def _shift(places: dict[str, Array]) -> Array:
    """The shift to the head frame's origin, if that is clearly elsewhere.

    An idealised cap around its own centre is not moved: it has no ears, and MNE treats it the same
    way.
    """
    shared = _standard(places)
    points = np.array([places[key] for key in shared or places])
    center, radius = fit_sphere(points)
    if not 0.04 < radius < 0.16 or _is_flat(points, 0.15):
        return np.zeros(3)
    if np.linalg.norm(points, axis=1).std() < 0.01 * radius and np.linalg.norm(center) < 0.005:
        return np.zeros(3)
    usual = _USUAL_CENTER
    if shared:
        usual = np.divide(*fit_sphere(np.array([template()[key] for key in shared])))
    elif np.linalg.norm(unit(points - center).mean(axis=0)) > 0.85:  # a patch shows no centre
        return np.zeros(3)
    shift = usual * radius - center
    return np.asarray(shift * (np.linalg.norm(shift) > _ASTRAY * radius))
