"""The positions that MNE's methods and sesameeg find. They are slow, so their answers are cached.

For MEG they get the fitted sphere. For EEG they get the same BEM of fsaverage as quietfield, fitted
to the head in the same way. All but sesameeg are told the number of sources.
"""

import os
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import mne
import numpy as np
from common import forward
from subjects import kept

from quietfield.anatomy import layers, template
from quietfield.anatomy.frames import template_surface
from quietfield.base.arrays import digest, transform, unit
from quietfield.head.surfaces import Surface, shells

SESAME = """
import sys, time, mne, numpy as np
from sesameeg.mne import prepare_sesame
solution, cov = mne.read_forward_solution(sys.argv[1]), mne.read_cov(sys.argv[2])
evoked = mne.read_evokeds(sys.argv[3])[0]
start = time.perf_counter()
sesame = prepare_sesame(solution, evoked, n_parts=100, noise_cov=cov)
sesame.apply_sesame()
print(time.perf_counter() - start)
np.save(sys.argv[4], solution["source_rr"][np.array(sesame.est_locs[-1], int)])
"""
SAME = mne.transforms.Transform("head", "mri")


@cache
def _fsaverage():
    inner = Surface(*template_surface("inner_skull-bem"))
    return bem_solution(*shells(inner, template.SKULL, template.scalp(), layers.COUNTS))


@dataclass
class Head:
    """The peers' model of one person. `to_template` is that of quietfield's result."""

    info: mne.Info
    to_template: np.ndarray

    @cached_property
    def to_own(self):
        fitted = np.linalg.solve(template.LOWERED, self.to_template)
        return fitted if "eeg" in self.info.get_channel_types() else np.eye(4)

    def placed(self, evoked):
        """EEG with its electrodes on the template's scalp, and an average reference."""
        if "eeg" not in evoked:
            return evoked
        center, scalp = template.bem().brain.vertices.mean(axis=0), template.bem().scalp
        places = transform(self.to_own, np.array([c["loc"][:3] for c in evoked.info["chs"]]))
        outward = unit(places - center)
        places = center + outward * scalp.radii(center, outward)[:, None]
        named = dict(zip(evoked.ch_names, places, strict=True))
        moved = evoked.copy().set_montage(mne.channels.make_dig_montage(named, coord_frame="head"))
        return moved if moved.info["projs"] else moved.set_eeg_reference(projection=True)

    @cached_property
    def conductor(self):
        if "eeg" in self.info.get_channel_types():
            return _fsaverage()
        return mne.make_sphere_model("auto", "auto", self.info)

    @cached_property
    def grid(self):
        if self.conductor["is_sphere"]:
            return forward(self.info, self.conductor)
        return self.at(template.bem().points(np.eye(4)))

    def at(self, points):
        """The forward solution at points in the conductor's own frame."""
        info = self.placed(mne.EvokedArray(np.zeros((self.info["nchan"], 1)), self.info)).info
        normals = np.tile([0.0, 0, 1], (len(points), 1))
        space = mne.setup_volume_source_space(pos={"rr": points, "nn": normals})
        return mne.make_forward_solution(info, SAME, space, self.conductor)


def rap_music(head, evoked, cov, count):
    return [d.pos[0] for d in mne.beamformer.rap_music(evoked, head.grid, cov, n_dipoles=count)]


def fit_dipole(head, evoked, cov, count):
    """At the strongest sample; each further dipole is fitted to what the earlier ones leave."""
    whitener, places = mne.cov.compute_whitener(cov, evoked.info)[0], []
    rest, trans = evoked.copy().apply_proj(), None if head.conductor["is_sphere"] else SAME
    for _ in range(count):
        time = rest.times[np.argmax(np.linalg.norm(whitener @ rest.data, axis=0))]
        peak = rest.copy().crop(time, time)
        dipole, left = mne.fit_dipole(peak, cov, head.conductor, trans)
        field = (peak.data - left.data)[:, 0]
        white = whitener @ field
        rest.data -= np.outer(field, white @ whitener @ rest.data / (white @ white))
        places.append(dipole.pos[0])
    return places


def eloreta(head, evoked, cov, count):
    """The peak of the map's power over the window."""
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, head.grid, cov, loose=1)
    estimate = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, "eLORETA")
    return [head.grid["source_rr"][np.argmax(np.sum(estimate.data**2, axis=1))]]


def mixed_norm(head, evoked, cov, count):
    """The strongest dipoles of the reweighted form, with less penalty until there are enough."""
    for alpha in (40, 20, 10):
        dipoles = mne.inverse_sparse.mixed_norm(
            evoked, head.grid, cov, alpha, loose=1.0, depth=0.9, n_mxne_iter=5, maxit=300,
            tol=1e-3, time_pca=5, return_as_dipoles=True,
        )  # fmt: skip
        if len(dipoles) >= count:
            break
    return [d.pos[0] for d in sorted(dipoles, key=lambda d: -d.amplitude.max())[:count]]


def run_sesameeg(solution, evoked, cov):
    """Its positions and seconds. SESAMEEG_PYTHON names the Python that has it."""
    with tempfile.TemporaryDirectory() as name:
        files = [Path(name) / each for each in ("a-fwd.fif", "a-cov.fif", "a-ave.fif", "a.npy")]
        for each, path in zip((solution, cov, evoked), files, strict=False):
            each.save(path)
        done = subprocess.run(
            [os.environ["SESAMEEG_PYTHON"], "-c", SESAME, *files],
            capture_output=True,
            text=True,
            env=os.environ | {"QT_QPA_PLATFORM": "offscreen"},
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        return np.load(files[3]), float(done.stdout.split()[-1])


def sesameeg(head, evoked, cov, count):
    return run_sesameeg(head.grid, evoked, cov)[0]


PEERS = {each.__name__: each for each in (rap_music, fit_dipole, eloreta, mixed_norm, sesameeg)}


def positions(name, head, evoked, cov, count):
    """That peer's sources, in the person's head frame."""

    def localize():
        found = np.reshape(PEERS[name](head, head.placed(evoked), cov, count), (-1, 3))
        return transform(np.linalg.inv(head.to_own), found)

    key = digest(evoked.data.astype(np.float32), head.to_own.round(4))[:20]
    return kept(f"{name}-{mne.__version__}-{key}", localize)


def bem_solution(brain, skull, scalp):
    names = mne.io.constants.FIFF
    kinds = (
        (names.FIFFV_BEM_SURF_ID_HEAD, layers.SOFT_TISSUE, scalp),
        (names.FIFFV_BEM_SURF_ID_SKULL, layers.SOFT_TISSUE / layers.SKULL_RATIO, skull),
        (names.FIFFV_BEM_SURF_ID_BRAIN, layers.SOFT_TISSUE, brain),
    )
    surfaces = [
        {"id": kind, "sigma": sigma, "rr": own.vertices, "tris": own.triangles}
        | {"coord_frame": names.FIFFV_COORD_MRI}
        for kind, sigma, own in kinds
    ]
    return mne.make_bem_solution([mne.surface.complete_surface_info(s) for s in surfaces])
