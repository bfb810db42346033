"""Files for FreeView and for navigation: a mask on the MRI's voxels, a point set, and labels."""

import json
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np

from quietfield.anatomy import cortex as cortices
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.mri import voxels_of
from quietfield.anatomy.spaces import TO_MM, from_head
from quietfield.anatomy.subject import GIVE_SUBJECT
from quietfield.base.arrays import Array, transform
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, option, require_choice
from quietfield.core.source import CHI2_95, Source
from quietfield.inference.summary import squared_distances
from quietfield.read.files import quiet_mne
from quietfield.results.findings import Findings

KINDS = ("mask", "pointset", "label")
AT_SOURCE = 100  # is added to a source's number, in the voxel that holds it


def check(kinds: Sequence[str]) -> None:
    for kind in kinds:
        require_choice("export", kind, KINDS)


def write(result: Findings, kinds: Sequence[str], place: Path, mri: PathLike | None) -> None:
    check(kinds)
    if "mask" in kinds:
        _write_mask(result, place / "mask.nii.gz", mri)
    if "pointset" in kinds:
        _write_points(result, place / "pointset.json", mri)
    if "label" in kinds:
        _write_labels(result, place)


def _closeness(result: Findings, source: Source, points: Array) -> Array:
    """Squared Mahalanobis distances from the source, or infinity outside its 95 % region."""
    if source.covariance is None or not result._converged:
        return np.full(len(points), np.inf)
    squares = squared_distances(points - source.position, source.covariance + 1e-12 * np.eye(3))
    return np.where(squares <= CHI2_95, squares, np.inf)


def _write_mask(result: Findings, path: Path, mri: PathLike | None) -> None:
    from nibabel import Nifti1Image

    to_scanner, subject = TO_MM @ result._head_to_scanner(mri), result._subject
    if mri is None and subject and subject.shape is not None and subject.affine is not None:
        shape, affine = subject.shape, subject.affine
    elif image := mri or result._mri:
        shape, affine = voxels_of(image)
    else:
        raise InputError(f"A mask needs the voxels of an MRI. Give {option('mri')} again.")
    to_voxel, voxels = np.linalg.solve(affine, to_scanner), np.zeros(shape, np.int16)
    numbered = list(enumerate(result.sources, 1))
    for number, source in reversed(numbered):  # the stronger is drawn over the weaker
        if source.covariance is not None:
            turn, middle = to_voxel[:3, :3], transform(to_voxel, source.position)
            reach = np.sqrt(CHI2_95 * np.diag(turn @ source.covariance @ turn.T)) + 1
            low, high = (np.clip(middle + side * reach, 0, shape).astype(int) for side in (-1, 1))
            for first in range(low[0], high[0]):
                cells = np.indices((1, *(high - low)[1:])).reshape(3, -1).T + np.r_[first, low[1:]]
                squares = _closeness(result, source, transform(np.linalg.inv(to_voxel), cells))
                voxels[*cells[np.isfinite(squares)].T] = number
    for number, source in reversed(numbered):
        cell = np.rint(transform(to_voxel, source.position)).astype(int)
        if not ((cell >= 0) & (cell < shape)).all():
            raise InputError(f"Source {number} lies outside the MRI. Give one of the whole head.")
        voxels[*cell] = AT_SOURCE + number
    image = Nifti1Image(voxels, affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = f"n: 95% region of source n; {AT_SOURCE} + n: the source".encode()
    image.to_filename(path)


def _write_points(result: Findings, path: Path, mri: PathLike | None) -> None:
    places = 1e3 * transform(result._head_to_scanner(mri), result.positions())
    points = [
        {"coordinates": dict(zip("xyz", place.tolist(), strict=True)), "legacy_stat": number}
        for number, place in enumerate(places, 1)
    ]
    content = {"data_type": "fs_pointset", "vox2ras": "scanner_ras", "points": points}
    path.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def _write_labels(result: Findings, place: Path) -> None:
    """Write a label of the vertices in each source's region and hemisphere, or the nearest one."""
    mesh, to_own, meshes = _white_surfaces(result, result.frames)
    for number, source in enumerate(result.sources, 1):
        halves = [transform(np.linalg.inv(to_own), points) for _, points in meshes]
        apart = [np.linalg.norm(points - source.position, axis=1) for points in halves]
        side = int(np.argmin([each.min() for each in apart]))
        squares = _closeness(result, source, halves[side])
        squares[apart[side].argmin()] = 0
        (vertices, points), kept = meshes[side], np.isfinite(squares)
        with quiet_mne():
            mne.Label(
                vertices[kept], points[kept], np.exp(-squares[kept] / 2), cortices.SIDES[side],
                f"source {number}, on {mesh}",
            ).save(place / f"source-{number}-{cortices.SIDES[side]}.label")  # fmt: skip


def _white_surfaces(
    result: Findings, frames: Frames
) -> tuple[str, Array, list[tuple[Array, Array]]]:
    """The mesh's name, the transform to its frame, and each side's vertex numbers and positions."""
    cortex, subject = result._cortex, result._subject
    folder = Path(subject.folder) if subject and subject.folder else None
    if folder and (cortices.has_surfaces(folder) or cortex is None):
        remedy = f"leave out {option('subject')} for labels on the template"
        files = (cortices.surface_file(folder, side, "white", remedy) for side in cortices.SIDES)
        halves = [cortices.read_mesh(path)[0] / 1e3 for path in files]
        meshes = [(np.arange(len(points)), points) for points in halves]
        return "the subject's white surface", from_head(frames, "mri"), meshes
    if cortex is not None and cortex.own:
        to_own = np.eye(4) if frames.to_mri is None else frames.to_mri
        mesh, cortex = "the vertices of the subject's source space", cortex.moved(to_own)
    elif cortex is None and subject and subject.name is None and frames.to_mni is not None:
        raise InputError(f"Labels need the subject's surfaces. {GIVE_SUBJECT}")
    else:
        mesh, to_own, cortex = "fsaverage5", from_head(frames, "mni"), cortices.template_cortex()
    return mesh, to_own, [(cortex.vertices[s], cortex.points[s]) for s in cortex.hemispheres]
