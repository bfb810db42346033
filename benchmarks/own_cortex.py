"""A simulated person with a FreeSurfer subject: `sample_ecog`, sized to fit the helmet."""

import fcntl
import shutil
from functools import cache, cached_property

import mne
import nibabel
import numpy as np
from common import DATA
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from subjects import CACHE, FIDUCIALS, Subject, simulate

from quietfield.head.surfaces import Surface

NAME, EVERY = "sample_ecog", 10  # the truth has every tenth vertex of the white surface
HOME = DATA / "subjects" / NAME
LAYERS = {"brain": "inner_skull", "skull": "outer_skull", "scalp": "outer_skin"}


@cache
def anatomy():
    """The fiducials and all surfaces in the head frame, and the way there."""
    marks = [each["r"] for each in mne.coreg.get_mni_fiducials(NAME, HOME.parent)]
    to_head = mne.transforms.get_ras_to_neuromag_trans(marks[1], marks[0], marks[2])
    paths = {side: HOME / "surf" / f"{side}.white" for side in ("lh", "rh")}
    paths |= {k: HOME / "bem" / "watershed" / f"{NAME}_{v}_surface" for k, v in LAYERS.items()}
    read = {key: mne.read_surface(path) for key, path in paths.items()}
    surfaces = {k: Surface(v / 1e3, t.astype(int)).moved(to_head) for k, (v, t) in read.items()}
    return mne.transforms.apply_trans(to_head, np.array(marks)), surfaces, to_head


def white(scale=1.0):
    left, right = (anatomy()[1][side] for side in ("lh", "rh"))
    triangles = np.vstack([left.triangles, right.triangles + len(left.vertices)])
    return Surface(np.vstack([left.vertices, right.vertices]) * scale, triangles)


class Person(Subject):
    @staticmethod
    def simulated(name, draw):
        marks, surfaces, _ = anatomy()
        head = dict(zip(FIDUCIALS, marks, strict=True))
        for key in LAYERS:
            head |= {f"{key}_rr": surfaces[key].vertices, f"{key}_tris": surfaces[key].triangles}
        head |= {"cortex_rr": white().vertices[::EVERY], "cortex_nn": white().normals[::EVERY]}
        return simulate(head, np.random.default_rng([9, draw]))

    def folder(self):
        """The keywords of `localize` for this person's FreeSurfer subject."""
        name = f"{NAME}-{self.stored['skull_ratio']:.4f}"
        with (CACHE / f"{name}.lock").open("w") as lock:  # two benchmarks may start at once
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (CACHE / name / "mri").exists():
                self._write_subject(name)
        same = mne.transforms.Transform("head", "mri")
        return {"subject": name, "subjects_dir": CACHE, "trans": same}

    def _write_subject(self, name):
        scale, mri = self.stored["scale"], CACHE / name / "mri"
        _, surfaces, to_head = anatomy()
        shutil.copytree(HOME / "surf", CACHE / name / "surf", copy_function=shutil.copyfile)
        (CACHE / name / "bem").mkdir()
        for key, own in surfaces.items():
            file = f"bem/{LAYERS[key]}.surf" if key in LAYERS else f"surf/{key}.white"
            vertices = 1e3 * scale * own.vertices
            mne.write_surface(CACHE / name / file, vertices, own.triangles, overwrite=True)
        (mri / "transforms").mkdir(parents=True)
        as_surfaces = [[-1, 0, 0, 4], [0, 0, 1, -4], [0, -1, 0, 4], [0, 0, 0, 1]]
        image = nibabel.MGHImage(np.zeros((8, 8, 8), np.uint8), np.array(as_surfaces, float))
        image.to_filename(mri / "orig.mgz")
        to_mni = mne.read_talxfm(NAME, HOME.parent)["trans"]
        to_mni = to_mni @ np.linalg.inv(np.diag([*scale, 1]) @ to_head)
        rows = "\n".join(" ".join(map(str, row)) for row in to_mni[:3] * [1, 1, 1, 1e3])
        text = f"MNI Transform File\nLinear_Transform =\n{rows};"
        (mri / "transforms" / "talairach.xfm").write_text(text)

    @cached_property
    def _mesh(self):
        """The edges' lengths, and the area that each point of the truth stands for."""
        mesh = white(self.stored["scale"])
        ends = mesh.triangles.ravel(), np.roll(mesh.triangles, 1, axis=1).ravel()
        lengths = np.linalg.norm(mesh.vertices[ends[0]] - mesh.vertices[ends[1]], axis=1)
        a, b, c = mesh.vertices[mesh.triangles].swapaxes(0, 1)
        area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
        return coo_array((lengths, ends)).tocsr(), EVERY * area / len(mesh.vertices)

    def patch(self, cortex, site, radius, shape):
        """Its points and its area. A `ball` is all within the radius that does not face the
        other way, and a `disc` is all within the radius along the cortex."""
        edges, area = self._mesh
        if shape == "disc":
            vertices = EVERY * self.stored["kept"]
            members = dijkstra(edges, indices=vertices[site], limit=radius)[vertices] <= radius
        else:
            members = np.linalg.norm(cortex.points - cortex.points[site], axis=1) <= radius
            members &= cortex.normals @ cortex.normals[site] > 0
        return np.flatnonzero(members), area * members.sum()
