"""Cortices in their MRI's frame: a FreeSurfer subject's, a source space's, and fsaverage5."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np

from quietfield.anatomy.mri import packaged
from quietfield.base.arrays import Array, digest, unit
from quietfield.base.cache import cached
from quietfield.base.errors import InputError, log, option
from quietfield.head.cortex import Cortex, thinned, vector_areas
from quietfield.read.files import content_hash, reading

SIDES = ("lh", "rh")
TEMPLATE, TEMPLATE_SIZE = "fsaverage", 10_242  # fsaverage5 is fsaverage's first 10,242 vertices
MESHES = {"ico5": 0.0031, "oct6": 0.0049, "ico4": 0.0062, "oct5": 0.0099}  # and their spacings


@cache
def template_file(name: str, side: str) -> Any:
    """Of fsaverage5: a surface's vertices in mm and its triangles, or a value at each vertex."""
    import nibabel

    file = f"datasets/data/fsaverage5/{name}_{'left' if side == 'lh' else 'right'}.gii.gz"
    return nibabel.load(packaged("nilearn", file)).agg_data()


@cache
def template_cortex() -> Cortex:
    """The cortex of fsaverage5, in MNI305."""
    points, inflated, sphere = (
        np.vstack([template_file(name, side)[0] for side in SIDES]).astype(float)
        for name in ("white", "infl", "sphere")
    )
    left, right = (template_file("white", side)[1] for side in SIDES)
    triangles = np.vstack([left, right + TEMPLATE_SIZE])
    areas, facing = vector_areas(points / 1e3, triangles)
    return Cortex(
        TEMPLATE, points / 1e3, unit(facing), areas, facing, triangles,
        np.tile(np.arange(TEMPLATE_SIZE), 2), TEMPLATE_SIZE, (TEMPLATE_SIZE, TEMPLATE_SIZE),
        np.arange(len(points)), inflated=inflated, registered=sphere,
    )  # fmt: skip


def write_template(folder: Path) -> None:
    """fsaverage5 as a FreeSurfer subject, for MNE's functions that read one."""
    (folder / "surf").mkdir(parents=True)
    for side in SIDES:
        for name, theirs in (("white", "white"), ("sphere.reg", "sphere")):
            mne.write_surface(folder / "surf" / f"{side}.{name}", *template_file(theirs, side))


def template_spaces() -> mne.SourceSpaces:
    with TemporaryDirectory() as name:
        write_template(Path(name) / TEMPLATE)
        return source_spaces(Path(name) / TEMPLATE, "all")


def is_template(cortex: Cortex) -> bool:
    """Whether its used nodes are just fsaverage5's vertices."""
    every = np.arange(TEMPLATE_SIZE)
    return not cortex.own and all(np.array_equal(own, every) for own in cortex.used_vertices)


def has_surfaces(folder: Path) -> bool:
    return all((folder / "surf" / f"{side}.white").is_file() for side in SIDES)


def surface_file(folder: Path, side: str, name: str, remedy: str) -> Path:
    if not (path := folder / "surf" / f"{side}.{name}").is_file():
        raise InputError(f"{path} is missing. Make it with FreeSurfer's recon-all, or {remedy}.")
    return path


def read_mesh(path: Path) -> tuple[Array, Array]:
    """Vertices in mm, and triangles."""
    with reading(path, "a FreeSurfer surface"):
        vertices, triangles = mne.read_surface(path)
    return vertices, triangles.astype(int)


def source_spaces(folder: Path, mesh: str) -> mne.SourceSpaces:
    with reading(folder / "surf", "a subject's surfaces"):
        return mne.setup_source_space(folder.name, mesh, subjects_dir=folder.parent, add_dist=False)


def subject_cortex(folder: Path, spacing: float) -> Cortex:
    """The subject's cortex, on the nodes that MNE's `setup_source_space` picks for that spacing."""
    remedy = f"leave out {option('subject')} to use the template's cortex"
    files = [surface_file(folder, s, name, remedy) for name in ("white", "sphere") for s in SIDES]
    meshes = [name for name in MESHES if folder.name != TEMPLATE or name.startswith("ico")]
    mesh = min(meshes, key=lambda name: abs(np.log(MESHES[name] / spacing)))

    def compute() -> dict[str, Array]:
        log.info("Making the cortex's source space. Later runs skip this")
        for white, sphere in zip(files[:2], files[2:], strict=True):
            _require_size(sphere, len(read_mesh(sphere)[0]), len(read_mesh(white)[0]))
        return _nodes(source_spaces(folder, mesh), mean_normals=True)

    key = digest(np.array([content_hash(path).encode() for path in files]))[:24]
    cortex = _cortex(folder.name, cached(f"cortex-1-{mesh}-{key}", compute), folder)
    return replace(cortex, mesh=mesh)


def cortex_of(spaces: Sequence[Any], folder: Path | None) -> Cortex:
    """The cortex of MNE's surface source spaces, in their own frame."""
    key = digest(*(each[name] for each in spaces for name in ("rr", "nn", "vertno")))[:24]
    key += f"-{spaces[0].get('patch_inds') is not None}"
    nodes = cached(f"cortex-1-{key}", lambda: _nodes(spaces, mean_normals=False))
    return _cortex(spaces[0].get("subject_his_id"), nodes, folder)


def _nodes(spaces: Sequence[Any], mean_normals: bool) -> dict[str, Array]:
    """A node's normal is its patch's mean where the patches are known, as in MNE."""
    halves, first = [], 0
    for space in spaces:
        used, own = space["vertno"], space["use_tris"]
        nodes = used if own is None else np.union1d(own, used)
        areas, facing, between = thinned(space["rr"], space["tris"], nodes)
        normals = unit(facing) if mean_normals else np.array(space["nn"][nodes], dtype=float)
        if space.get("patch_inds") is not None and len(used):
            patches = (space["pinfo"][index] for index in space["patch_inds"])
            means = np.array([space["nn"][patch].sum(axis=0) for patch in patches])
            normals[np.searchsorted(nodes, used)] = unit(means)
        halves.append(
            {
                "points": np.asarray(space["rr"][nodes], dtype=float),
                "normals": normals,
                "areas": areas,
                "facing": facing,
                "triangles": first + (between if own is None else np.searchsorted(nodes, own)),
                "vertices": nodes,
                "used": first + np.searchsorted(nodes, used),
                "counts": np.array([[len(nodes), len(space["rr"])]]),
            }
        )
        first += len(nodes)
    return {key: np.concatenate([half[key] for half in halves]) for key in halves[0]}


def _cortex(subject: str | None, nodes: dict[str, Array], folder: Path | None) -> Cortex:
    arrays: dict[str, Any] = dict(nodes)
    (n_left, left), (_, right) = arrays.pop("counts").tolist()
    cortex = Cortex(subject, **arrays, n_left=n_left, sizes=(left, right))
    if folder is None:
        return cortex
    cortex = replace(cortex, folder=str(folder.resolve()))
    with suppress(InputError):  # only a picture needs it, and can do without
        cortex = replace(cortex, inflated=at_nodes(cortex, folder, "inflated", ""))
    with suppress(InputError):  # a morph reports the problem if it needs this
        cortex = replace(cortex, registered=at_nodes(cortex, folder, "sphere.reg", ""))
    return cortex


def at_nodes(cortex: Cortex, folder: Path, name: str, remedy: str) -> Array:
    """Where the nodes lie on another of the subject's surfaces."""
    halves = []
    for side, nodes, size in zip(SIDES, cortex.hemispheres, cortex.sizes, strict=True):
        vertices = read_mesh(path := surface_file(folder, side, name, remedy))[0]
        _require_size(path, len(vertices), size)
        halves.append(vertices[cortex.vertices[nodes]])
    return np.vstack(halves)


def _require_size(path: Path, found: int, wanted: int) -> None:
    if found != wanted:
        raise InputError(
            f"{path} has {found:,} vertices, and the white surface has {wanted:,}, so it is of "
            "another mesh. Make both in one run of FreeSurfer's recon-all."
        )
