"""Maps as MNE's source estimates, and their points as MNE's source spaces."""

from itertools import permutations, product
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np

from quietfield.anatomy import cortex as cortices
from quietfield.anatomy.morph import to_template
from quietfield.anatomy.spaces import TO_MM
from quietfield.anatomy.subject import GIVE_SUBJECT, KeptSubject
from quietfield.base.arrays import Array, transform, unit
from quietfield.base.errors import InputError, in_python, listing, option
from quietfield.core.estimate import SourceMap
from quietfield.head.cortex import Cortex
from quietfield.head.grid import Lattice, find_lattice
from quietfield.read.files import quiet_mne
from quietfield.results.findings import Findings

SourceEstimate: TypeAlias = (
    mne.VolSourceEstimate | mne.VolVectorSourceEstimate | mne.SourceEstimate
    | mne.VectorSourceEstimate | mne.MixedSourceEstimate | mne.MixedVectorSourceEstimate
)  # fmt: skip


def map_of(result: Findings, name: str | None = None) -> SourceMap:
    """The map of that name among `other_maps`, or by default the method's own."""
    if name is not None:
        if name not in result.other_maps:
            has = listing(result.other_maps) or "none"
            raise InputError(f"This result has no map called {name!r}. Its other_maps are: {has}.")
        return result.other_maps[name]
    if result.map is None:
        raise InputError(
            f"{result.method} gives no map. Use {in_python('to_dipoles(), or ')}a method that "
            "gives a map."
        )
    return result.map


def _grid(result: Findings) -> Array:
    """The points, which all of a result's maps share."""
    return (result._shown_map or map_of(result)).positions


def source_estimate(
    result: Findings, vector: bool, signed: bool, subject: str | None, map_name: str | None
) -> SourceEstimate:
    found, step = map_of(result, map_name), 1 / result._run.settings.sfreq_hz
    if (vector or signed) and found._courses is None:
        wanted = "vector" if vector else "signed"
        raise InputError(f"This method gives no {wanted} currents. Leave {wanted} at False.")
    if vector and signed:
        raise InputError("Vector currents have their signs already. Give vector or signed.")
    # Avoid the cached `currents` and `series`, so that the estimate holds the only copy.
    if vector and found._courses is not None:
        series = found._courses.currents()
    else:
        series = _signed(result, found) if signed else found._at(slice(None))
    data = np.array(found.values[:, None]) if series is None else _evenly(series, result, step)
    space = result._run.head_model.source_space or "volume"
    kind = {"surface": "", "mixed": "Mixed"}.get(space, "Vol") + "Vector" * vector
    lattice = _subjects_lattice(result)
    own = np.arange(len(data)) if lattice is None else np.flatnonzero(lattice.nodes.T >= 0)
    vertices = result._vertices or [own]
    name = result._cortex.subject if result._cortex else None
    name = result._subject.name if result._subject else name
    if subject is not None and subject != name:
        data, name = _morphed(result, data, subject), subject
        vertices = [np.arange(cortices.TEMPLATE_SIZE)] * 2
    return getattr(mne, f"{kind}SourceEstimate")(data, vertices, result.times[0], step, name)


def _cortex(result: Findings, what: str) -> Cortex:
    if result._cortex is None:
        raise InputError(
            f"{what} needs a map on a cortex. Localize with {option('source_space', 'cortex')}."
        )
    return result._cortex


def _signed(result: Findings, found: SourceMap) -> Array:
    """The map's component along the outward cortical normal."""
    cortex = _cortex(result, "A sign")
    assert found._courses is not None
    currents = np.asarray(found._courses.currents())
    along = np.einsum("px,ptx->pt", cortex.normals[cortex.used], unit(currents.mT))
    return np.asarray(along * np.abs(found._courses.series(slice(None))))


def _morphed(result: Findings, data: Array, subject: str) -> Array:
    if subject not in (cortices.TEMPLATE, "fsaverage5"):
        raise InputError(
            f"An estimate can be morphed only to {cortices.TEMPLATE}, not to {subject!r}. For "
            "another subject, give the estimate to mne.compute_source_morph."
        )
    cortex = _cortex(result, "A morph")
    if cortices.is_template(cortex):
        return data
    morphed = to_template(cortex) @ data.reshape(len(data), -1)
    return np.asarray(morphed).reshape(-1, *data.shape[1:])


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
    lattice = find_lattice(_grid(result))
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
    if (cortex := result._cortex) is not None and cortex.mesh is not None:
        if cortex.folder is None:
            raise InputError(f"The source space needs the subject's surfaces. {GIVE_SUBJECT}")
        return _subjects_surfaces(Path(cortex.folder), cortex.mesh)
    if cortex is not None and cortices.is_template(cortex):
        return cortices.template_spaces()
    if result._vertices:
        raise InputError("This map lies on the points of a forward solution. Use its own ['src'].")
    to_mri = np.eye(4) if result.frames.to_mri is None else result.frames.to_mri
    points, lattice = _grid(result), _subjects_lattice(result)
    if lattice is not None:
        cells = np.indices(lattice.nodes.shape).T.reshape(-1, 3)
        points = transform(np.linalg.inv(lattice.to_cell), cells)
    with quiet_mne():
        spaces = mne.setup_volume_source_space(
            pos={"rr": transform(to_mri, points), "nn": np.tile([0.0, 0, 1], (len(points), 1))}
        )
    if (subject := result._subject) is not None:
        spaces[0]["subject_his_id"] = subject.name
        if lattice is not None:
            spaces[0].update(_as_volume(lattice, to_mri, subject))
    return spaces


def _subjects_surfaces(folder: Path, mesh: str) -> mne.SourceSpaces:
    for side, name in product(cortices.SIDES, ("white", "sphere")):
        cortices.surface_file(folder, side, name, "put the subject's folder back where it was")
    return cortices.source_spaces(folder, mesh)


def _as_volume(lattice: Lattice, to_mri: Array, subject: KeptSubject) -> dict[str, object]:
    """The entries of MNE's volume source space. Without an MRI, the grid serves as voxels."""
    used, shape = (lattice.nodes.T >= 0).ravel(), lattice.nodes.shape
    from_voxel = from_cell = to_mri @ np.linalg.inv(lattice.to_cell)
    voxels, interpolator = shape, None
    assert subject.to_scanner is not None
    if subject.shape is not None and subject.affine is not None:
        voxels, from_voxel = (
            subject.shape,
            np.linalg.solve(TO_MM @ subject.to_scanner, subject.affine),
        )
        interpolator = _interpolator(lattice, np.linalg.solve(from_cell, from_voxel), voxels)
    return dict(zip(("mri_width", "mri_height", "mri_depth"), voxels, strict=True)) | {
        "type": "vol",
        "shape": shape,
        "inuse": used.astype(int),
        "nuse": int(used.sum()),
        "vertno": np.flatnonzero(used),
        "src_mri_t": mne.transforms.Transform("mri_voxel", "mri", from_cell),
        "vox_mri_t": mne.transforms.Transform("mri_voxel", "mri", from_voxel),
        "mri_ras_t": mne.transforms.Transform("mri", "ras", subject.to_scanner),
        "interpolator": interpolator,
    }


def _interpolator(lattice: Lattice, to_cell: Array, voxels: tuple[int, ...]) -> Any:
    """Trilinear weights of the grid points around each voxel: (voxels, cells), in Fortran order."""
    from scipy.sparse import csr_array

    used, shape = np.pad(lattice.nodes >= 0, 1), lattice.nodes.shape
    corners, strides = np.indices((2, 2, 2)).reshape(3, 8).T, np.cumprod([1, *shape[:2]])
    plane = transform(to_cell, np.indices((*voxels[:2], 1)).T.reshape(-1, 3))
    counts, weights, columns = np.zeros((voxels[2], len(plane)), np.int32), [], []
    for depth in range(voxels[2]):
        cells = plane + depth * to_cell[:3, 2]
        near = np.flatnonzero(((cells > -0.5) & (cells < np.subtract(shape, 0.5))).all(axis=1))
        near = near[used[*np.rint(cells[near]).astype(int).T + 1]]
        about = np.floor(cells[near, None]).astype(int) + corners
        shares = np.prod(1 - np.abs(cells[near, None] - about), axis=2) * used[*about.T + 1].T
        counts[depth, near] = np.count_nonzero(shares, axis=1)
        weights.append((shares / shares.sum(axis=1, keepdims=True))[shares > 0].astype(np.float32))
        columns.append((about @ strides)[shares > 0].astype(np.int32))
    starts = np.concatenate([np.zeros(1, np.int32), np.cumsum(counts, dtype=np.int32)])
    size = counts.size, lattice.nodes.size
    return csr_array((np.concatenate(weights), np.concatenate(columns), starts), size)
