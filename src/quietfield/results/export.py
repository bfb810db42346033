"""Results as MNE objects and NIfTI images."""

from itertools import permutations, product
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import mne
import numpy as np

from quietfield.anatomy.spaces import TO_MM, from_head
from quietfield.base.arrays import Array, transform
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, in_python
from quietfield.core.estimate import SourceMap
from quietfield.head.grid import Lattice, find_lattice
from quietfield.read.files import quiet_mne
from quietfield.results.findings import Findings

if TYPE_CHECKING:
    from nibabel import Nifti1Image

SourceEstimate: TypeAlias = (
    mne.VolSourceEstimate | mne.VolVectorSourceEstimate | mne.SourceEstimate
    | mne.VectorSourceEstimate | mne.MixedSourceEstimate | mne.MixedVectorSourceEstimate
)  # fmt: skip


def dipoles(result: Findings) -> list[mne.Dipole]:
    times, track = result.times, result.track
    if track is not None:
        kept = track.accepted
        columns = times, track.positions, track.amplitudes, track.orientations, 100 * track.gof
        conf = {"vol": track.region_volumes[kept]}
        return [mne.Dipole(*(column[kept] for column in columns), conf=conf)] if kept.any() else []
    each = np.ones((len(times), 1))
    gof = np.full(len(times), 100 * result.gof)
    found = []
    for number, source in enumerate(result.sources, 1):
        volume = source.region_volume if result._converged else None
        conf = {} if volume is None else {"vol": np.full(len(times), volume)}
        columns = times, each * source.position, source.moment, each * source.orientation, gof
        found.append(mne.Dipole(*columns, name=f"source {number}", conf=conf))
    return found


def _map(result: Findings) -> SourceMap:
    if result.map is None:
        raise InputError(
            f"{result.method} gives no map. Use {in_python('to_dipoles(), or ')}a method that "
            "scans."
        )
    return result.map


def source_estimate(result: Findings, vector: bool) -> SourceEstimate:
    found, step = _map(result), 1 / result._run.settings.sfreq_hz
    if vector and found.currents is None:
        raise InputError("This method gives no vector currents. Leave vector at False.")
    series = found.currents if vector else found.series
    data = np.array(found.values[:, None]) if series is None else _evenly(series, result, step)
    space = result._run.head_model.source_space or "volume"
    name = (
        {"surface": "", "mixed": "Mixed"}.get(space, "Vol") + "Vector" * vector + "SourceEstimate"
    )
    lattice = _subjects_lattice(result)
    own = np.arange(len(data)) if lattice is None else np.flatnonzero(lattice.nodes.T >= 0)
    subject = result._subject and result._subject.name
    return getattr(mne, name)(data, result._vertices or [own], result.times[0], step, subject)


def _evenly(series: Array, result: Findings, step: float) -> Array:
    """MNE's estimates have no gaps, so samples that were left out become zeros."""
    samples = np.rint((result.times - result.times[0]) / step).astype(int)
    even = np.zeros((*series.shape[:-1], samples[-1] + 1))
    even[..., samples] = series
    return even


def _subjects_lattice(result: Findings) -> Lattice | None:
    """The map's grid, with axes such that MNE numbers its points in the map's own order."""
    if result._vertices or result._subject is None or result._subject.to_scanner is None:
        return None
    lattice = find_lattice(_map(result).positions)
    if lattice is None:
        return None
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        nodes = lattice.nodes.transpose(order)[:: signs[0], :: signs[1], :: signs[2]]
        if np.all(np.diff(nodes.T[nodes.T >= 0]) > 0):
            to_cell = np.diag([*signs, 1]) @ lattice.to_cell[[*order, 3]]
            to_cell[:3, 3] += np.less(signs, 0) * np.subtract(nodes.shape, 1)
            return Lattice(to_cell, nodes)
    return None


def source_space(result: Findings) -> mne.SourceSpaces:
    if result._vertices:
        raise InputError("This map lies on the points of a forward solution. Use its own ['src'].")
    to_mri = np.eye(4) if result.frames.to_mri is None else result.frames.to_mri
    points, lattice = _map(result).positions, _subjects_lattice(result)
    if lattice is not None:
        cells = np.indices(lattice.nodes.shape).T.reshape(-1, 3)
        points = transform(np.linalg.inv(lattice.to_cell), cells)
    with quiet_mne():
        spaces = mne.setup_volume_source_space(
            pos={"rr": transform(to_mri, points), "nn": np.tile([0.0, 0, 1], (len(points), 1))}
        )
    if (subject := result._subject) is not None:
        spaces[0]["subject_his_id"] = subject.name
        if lattice is not None and subject.to_scanner is not None:
            spaces[0].update(_as_volume(lattice, to_mri, subject.to_scanner))
    return spaces


def _as_volume(lattice: Lattice, to_mri: Array, to_scanner: Array) -> dict[str, object]:
    """What MNE asks of a volume source space. The grid stands for its own MRI."""
    used, shape = (lattice.nodes.T >= 0).ravel(), lattice.nodes.shape
    from_cell = to_mri @ np.linalg.inv(lattice.to_cell)
    return dict(zip(("mri_width", "mri_height", "mri_depth"), shape, strict=True)) | {
        "type": "vol",
        "shape": shape,
        "inuse": used.astype(int),
        "nuse": int(used.sum()),
        "vertno": np.flatnonzero(used),
        "src_mri_t": mne.transforms.Transform("mri_voxel", "mri", from_cell),
        "vox_mri_t": mne.transforms.Transform("mri_voxel", "mri", from_cell),
        "mri_ras_t": mne.transforms.Transform("mri", "ras", to_scanner),
        "interpolator": None,
    }


def nifti(result: Findings, mri: PathLike | None) -> "Nifti1Image":
    """The voxels are the grid's own, so nothing is resampled."""
    from nibabel import Nifti1Image

    found, frames = _map(result), result.frames
    lattice = find_lattice(found.positions)
    if lattice is None:
        raise InputError(f"This map's points form no volume grid.{in_python(' Use to_stc().')}")
    mri = mri or result._mri
    if mri is None:
        to_world, space = from_head(frames, "mni152"), "mni"
        note = ", approximate MNI152" if frames.to_mni is None else ", MNI152"
    else:
        to_mri = from_head(frames, "mri")
        if mri != result._mri and not Path(mri).is_file():
            raise InputError(f"{mri} does not exist. Check the path of the MRI.")
        to_world, space, note = result._to_scanner(mri) @ to_mri, "scanner", ""
    affine = TO_MM @ to_world @ np.linalg.inv(lattice.to_cell)
    voxels = np.where(lattice.nodes >= 0, found.values[lattice.nodes], 0).astype(np.float32)
    image = Nifti1Image(voxels, affine)
    image.set_sform(affine, space)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = (found.name + note).encode("ascii", "replace")[:79]
    return image
