"""A labelled volume: the names of its codes, and the frame that it is in."""

import re
from collections import Counter
from functools import cache, lru_cache
from pathlib import Path

import mne
import numpy as np

from quietfield.anatomy.mri import Volume, read_volume, stated_frame, template_brain, voxels_of
from quietfield.anatomy.names import FREESURFER
from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.read.area_names import read_names, table_beside

MOST_AREAS = 5000
NO_AREA = re.compile(
    r"unknown|medial.?wall|^\?+$|^background|^none$|^clear label$|white.?matter|^wm([-_ ]|$)"
    r"|corpus.?callosum|^cc_|ventricle|lat.vent|\bcsf\b|cerebrospinal|choroid|vessel|hypointens"
    r"|optic.chiasm",
    re.I,
)
_SEGMENTATION = re.compile(r"(?<![a-z])(aparc)?aseg|wmparc", re.I)
# FreeSurfer numbers the areas of any parcellation from 1001 and 2001. Its table names only these.
_STANDARD = re.compile(r"(?<![a-z])aparc(\.?(DKTatlas\d*|a200[59]s))?[-+_.]?aseg|wmparc", re.I)
FIRST_PARCEL = 1000
MNI_BOX = np.array([[-93, -129, -75], [93, 94, 111]]) / 1e3  # of FSL's, SPM's and ICBM's templates
CLEARLY_MORE = 0.02  # of an atlas's voxels that lie in the brain in one frame than in the other


def read_labelled(path: Path) -> tuple[Volume, dict[int, str]]:
    """The volume in its own frame, and its areas' names."""
    table = table_beside(path)
    stamps = (each.stat().st_mtime_ns for each in (path, table) if each)
    volume, names, unnamed = _read(path, table, *stamps)
    if unnamed and table:
        warn("areas_unnamed", file=table.name, codes=unnamed)
    elif unnamed and _SEGMENTATION.search(path.name):
        warn("atlas_without_table", file=path.name)
    return volume, names


@lru_cache(maxsize=1)
def _read(path: Path, table: Path | None, *_: int) -> tuple[Volume, dict[int, str], list[int]]:
    """The volume, its areas' names, and the codes that have none."""
    volume = read_volume(path, "an atlas", single=True)
    voxels = _whole_numbers(volume.voxels, path)
    starts = np.concatenate([voxels[0].ravel(), voxels[1:][voxels[1:] != voxels[:-1]]])
    codes = [int(code) for code in np.unique(starts) if code]
    if len(codes) > MOST_AREAS:
        raise InputError(
            f"{path} has {len(codes):,} areas, and the limit is {MOST_AREAS:,}. Check that it is a "
            "labelled volume."
        )
    known = _freesurfer_names(path, codes) if table is None else _table_names(table, codes)
    first = (
        [code for code in FREESURFER if code in known and code in codes] if table is None else []
    )
    names = {code: known.get(code, f"area {code}") for code in first + codes}
    names = {code: name for code, name in names.items() if not NO_AREA.search(name)}
    if not names:
        raise InputError(f"{path} holds no area of grey matter. Check that it is the right file.")
    return *numbered(voxels, volume.to_voxel, names), [c for c in codes if c not in known]


def _whole_numbers(voxels: Array, path: Path) -> Array:
    if voxels.dtype.kind == "f":
        voxels = np.nan_to_num(voxels, posinf=0.5, neginf=0.5)
    some = voxels[:, ::2, ::2]
    alike = np.mean((some[1:] == some[:-1])[some[1:] != 0]) if some[1:].any() else 1.0
    if voxels.dtype.kind not in "iub" and np.abs(some - np.rint(some)).max() > 1e-3:
        alike = 0.0
    if alike < 0.4 or voxels.min() < 0 or not 0 < voxels.max() < 10**6:
        raise InputError(
            f"{path} holds no labelled volume. Give one that has a whole number for each area, and "
            "0 outside them."
        )
    return np.rint(voxels) if voxels.dtype.kind == "f" else voxels


def _table_names(table: Path, codes: list[int]) -> dict[int, str]:
    names = read_names(table)
    if 0 in names and not NO_AREA.search(names[0]) and max(codes) == max(names) + 1:
        raise InputError(
            f"{table} numbers its areas from 0 to {max(names)}, but the volume's codes end at "
            f"{max(codes)}, and 0 is its background. Give each area the number that it has in the "
            "volume, which is probably 1 more."
        )
    return names


def _freesurfer_names(path: Path, codes: list[int]) -> dict[int, str]:
    """FreeSurfer's names, for a file named like its segmentations. Those never have the code 1."""
    if not _SEGMENTATION.search(path.name) or 1 in codes:
        return {}
    table = {code: name for name, code in freesurfer_codes().items()}
    parcels = [code for code in codes if code > FIRST_PARCEL and code % FIRST_PARCEL]
    is_standard = _STANDARD.search(path.name) and all(code in table for code in parcels)
    names = {code: FREESURFER.get(code, "unknown") for code in codes if code not in parcels}
    if parcels:  # what is left of the undivided cortex lies in no area
        names |= {3: "unknown", 42: "unknown"}
    for code in parcels if is_standard else ():
        is_cortex = table[code].startswith("ctx")
        names[code] = FREESURFER.get(code, table[code] if is_cortex else "unknown")
    return names


@cache
def freesurfer_codes() -> dict[str, int]:
    return {name: int(code) for name, code in mne.read_freesurfer_lut()[0].items()}


def numbered(
    voxels: Array, to_voxel: Array, names: dict[int, str]
) -> tuple[Volume, dict[int, str]]:
    """With the named areas numbered from 1, and all else 0."""
    numbers = np.zeros(max(names) + 2, np.min_scalar_type(len(names)))
    numbers[list(names)] = np.arange(1, len(names) + 1)
    planes = [numbers.take(plane.astype(int), mode="clip") for plane in voxels.T]
    return Volume(np.array(planes).T, to_voxel), dict(enumerate(distinct(names).values(), 1))


def distinct(names: dict[int, str]) -> dict[int, str]:
    """Make the names unique, since some atlases give both sides one name."""
    counts = Counter(names.values())
    return {code: name + f" ({code})" * (counts[name] > 1) for code, name in names.items()}


def is_on_subject(path: Path, volume: Volume, mri: Path, scanner_to_mni152: Array) -> bool:
    """Whether the volume is in the scanner frame of the subject's `mri`, and not in MNI152.

    ITK and ANTs write "scanner" into every header, and nibabel "aligned". So those two are believed
    only where neither the voxels nor the fit to the brain tell the frame.
    """
    if np.allclose(voxels_of(path)[1], voxels_of(mri)[1], atol=1e-3):
        return True
    stated, from_voxel = stated_frame(path), np.linalg.inv(volume.to_voxel)
    ends = np.sort(transform(from_voxel, np.array([[0, 0, 0], volume.voxels.shape])), axis=0)
    if stated == "mni" or np.allclose(ends, MNI_BOX, atol=0.008):
        return False
    points = transform(from_voxel, 2 * np.argwhere(volume.voxels[::2, ::2, ::2]))
    gain = share_in_brain(transform(scanner_to_mni152, points)) - share_in_brain(points)
    if abs(gain) > CLEARLY_MORE:
        return gain > 0
    return stated == "scanner" and "mni" not in path.name.lower()


def share_in_brain(points: Array) -> float:
    """Of points in MNI152."""
    return float(np.count_nonzero(template_brain().at(points)) / max(len(points), 1))
