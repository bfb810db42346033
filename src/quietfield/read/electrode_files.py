"""Electrode positions as a file states them, with the unit and the frame that it gives."""

import re
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.read import sidecars
from quietfield.read.bids_names import entities
from quietfield.read.files import fif_kind
from quietfield.read.tables import Table, plain_form, read_table, read_text

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
HEAD, TEMPLATE, UNKNOWN = "head", "template", "unknown"
_COLUMNS = {
    "name": ("name", "label", "labels", "electrode", "channel", "chname", "channelname", "site"),
    **{axis: (axis, f"pos{axis}", f"{axis}pos") for axis in "xyz"},
}
# The coordinate systems of BIDS and MNE, in lower case and without punctuation.
_SYSTEMS = {
    HEAD: r"head|captrak|.*neuromag.*|chietiitab",
    "ALS": r"ctf(head)?|eeglab(hj)?|4dbti|kityokogawa",
    TEMPLATE: r"fsaverage.*|fslr|mni.*|icbm.*|ixi549space|talairach",
}
_READERS = {
    ".bvct": "read_dig_captrak", ".xml": "read_dig_egi", ".hpts": "read_dig_hpts",
    ".dat": "read_dig_dat",
}  # fmt: skip
_XML = (".bvct", ".xml", ".bvef")
_NO_TABLES = (*_READERS, ".bvef", ".elc", ".elp", ".csd", ".loc", ".locs", ".eloc")
_MAYBE_TABLES = (".sfp", ".txt", ".xyz")


@dataclass(frozen=True, eq=False)
class Stated:
    """Points by name, fiducials among them. `scale` converts to metres, if the unit is known.

    `frame` is HEAD, TEMPLATE (MNI space), UNKNOWN, or where x, y and z point, such as ALS.
    """

    source: str
    points: dict[str, Array]
    frame: str = UNKNOWN
    scale: float | None = None
    unnamed: bool = False  # the file has no names, so its points are numbered


def read_stated(path: Path) -> Stated:
    ending = path.suffix.lower()
    if fif_kind(path):
        return _from_fif(path)
    if ending not in _NO_TABLES:
        if table := read_table(path, _COLUMNS, ["name", "x", "y", "z"], headless=True):
            return _from_table(path, table)
        if ending not in _MAYBE_TABLES:
            raise InputError(
                f"{path} has no columns name, x, y and z. Add a header row with those titles."
            )
    return _from_vendor(path, ending)


def from_mne(montage: mne.channels.DigMontage, source: str) -> Stated:
    found = montage.get_positions()
    marks = {name: found[name] for name in ("lpa", "nasion", "rpa") if found[name] is not None}
    return Stated(source, found["ch_pos"] | marks, _frame(found["coord_frame"]))


def own_positions(info: mne.Info) -> dict[str, Array]:
    found = {
        c["ch_name"]: c["loc"][:3]
        for c in info["chs"]
        if c["kind"] == mne.io.constants.FIFF.FIFFV_EEG_CH
    }
    return {
        name: place for name, place in found.items() if np.isfinite(place).all() and place.any()
    }


def own_fiducials(info: mne.Info) -> dict[str, Array]:
    cardinal = mne.io.constants.FIFF.FIFFV_POINT_CARDINAL
    marks = {p["ident"]: p["r"] for p in info["dig"] or () if p["kind"] == cardinal}
    names = enumerate(("lpa", "nasion", "rpa"), 1)
    return {name: np.array(marks[ident], float) for ident, name in names if ident in marks}


def _frame(system: str, description: str = "") -> str:
    plain = re.sub(r"[\W_]", "", plain_form(system))
    if known := next((f for f, names in _SYSTEMS.items() if re.fullmatch(names, plain)), None):
        return known
    codes = {
        code
        for code in re.findall(r"\b[RLAPSI]{3}\b", f"{system} {description}")
        if all(set(code) & set(pair) for pair in ("RL", "AP", "SI"))
    }
    return str(codes.pop()) if len(codes) == 1 else UNKNOWN


def _from_fif(path: Path) -> Stated:
    with suppress(ValueError):  # a file of points alone has no channels
        info = mne.io.read_info(path)
        if places := own_positions(info):
            return Stated(str(path), places | own_fiducials(info), HEAD)
    montage = mne.channels.read_dig_fif(path)
    unnamed = all(re.fullmatch(r"EEG\d{3}", name) for name in montage.ch_names)
    return replace(from_mne(montage, str(path)), unnamed=unnamed)


def _from_vendor(path: Path, ending: str) -> Stated:
    """Let MNE read a cleaned copy, and keep it from scaling every head to one size."""
    options: dict[str, None] = {}
    scale = None
    if ending in _XML:
        import defusedxml.ElementTree  # noqa: F401  MNE's readers use it without importing it

        content = path.read_bytes()
        if ending == ".bvef" and not re.search(rb"<Radius>\s*1(\.0*)?\s*<", content):
            options = {"head_size": None}
    else:
        text = re.sub(r"[ \t]+\n", "\n", read_text(path).strip()) + "\n"
        if ending == ".elc":
            unit = re.search(r"(?i)UnitPosition\s+(\w+)", text)
            scale = METRES.get(unit[1].lower()) if unit else None
            text = "UnitPosition m\n" + text  # the first counts, and leaves the numbers alone
        options = {"head_size": None} if ending in (".elc", ".sfp") else {}
        content = text.encode()
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder) / f"montage{ending}"
        clean.write_bytes(content)
        reader = getattr(mne.channels, _READERS.get(ending, "read_custom_montage"))
        stated = replace(from_mne(reader(clean, **options), str(path)), scale=scale)
    return (
        replace(stated, points=_egi_names(stated.points, content)) if ending == ".xml" else stated
    )


def _egi_names(points: dict[str, Array], content: bytes) -> dict[str, Array]:
    """Sensor n is the channel En. The reference comes last, and has several names."""
    sensors = {f"E{int(name[4:])}": p for name, p in points.items() if name.startswith("EEG ")}
    if re.search(rb"<type>\s*1\s*<", content):
        sensors |= dict.fromkeys(("VREF", "Vertex Reference", "Cz"), [*sensors.values()][-1])
    return points | sensors


def _from_table(path: Path, table: Table) -> Stated:
    places: dict[str, Array] = {}
    units = {table.units[axis] for axis in "xyz" if table.units.get(axis)}
    for line, row in table.rows.items():
        cells = {row[axis].lower().strip("()[]") for axis in "xyz"}
        if not places and cells <= set(METRES):  # a row of units below the titles
            units |= cells
            continue
        name, place = row["name"].lower(), np.array([table.number(line, axis) for axis in "xyz"])
        if not name and np.isfinite(place).any():
            raise InputError(f"{path}, line {line}: the electrode has no name. Give it one.")
        if name != "headshape" and not np.allclose(
            places.setdefault(name, place), place, equal_nan=True
        ):
            raise InputError(f"{path}, line {line}: {row['name']} has two positions. Keep one.")
    system = _coordinate_system(path)
    name = str(system.get("EEGCoordinateSystem", entities(path).get("space", "")))
    frame = _frame(name, str(system.get("EEGCoordinateSystemDescription", "")))
    if len(units) > 1:
        raise InputError(f"The columns x, y and z of {path} differ in their unit. Use one.")
    scale = METRES.get(units.pop() if units else plain_form(str(system.get("EEGCoordinateUnits"))))
    return Stated(str(path), _landmarks(system, name, scale) | places, frame, scale)


def _coordinate_system(path: Path) -> dict[str, Any]:
    stem, found, _ = path.name.lower().rpartition("electrodes.")
    if not found:
        return {}
    beside = path.with_name(f"{path.name[: len(stem)]}coordsystem.json")
    return sidecars.merged(
        [beside] * beside.is_file() + sidecars.inherited(path, "coordsystem.json")
    )


def _landmarks(system: dict[str, Any], name: str, scale: float | None) -> dict[str, Array]:
    """The fiducials of a coordsystem.json that are in the electrodes' system, in their unit."""
    marks: dict[str, Array] = {}
    for kind in ("Fiducials", "AnatomicalLandmark"):
        own = METRES.get(plain_form(str(system.get(f"{kind}CoordinateUnits"))))
        given = system.get(f"{kind}Coordinates")
        own_system = str(system.get(f"{kind}CoordinateSystem", name))
        if plain_form(own_system) == plain_form(name) and isinstance(given, dict):
            factor = own / scale if own and scale else 1
            marks |= {
                key.lower(): factor * np.array(place, dtype=float).reshape(3)
                for key, place in given.items()
                if key.lower() in ("lpa", "rpa", "nas", "nasion", "nz") and "n/a" not in place
            }
    return marks
