"""Simulated people: a real head in the sample recording's helmet and cap, with MNE's BEM."""

import os
from dataclasses import dataclass
from pathlib import Path

import mne
import nibabel
import numpy as np
from common import AUDVIS, DATA
from platformdirs import user_cache_path
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from quietfield.base.arrays import unit
from quietfield.base.atomic import whole_file
from quietfield.head.sphere import fit_sphere
from quietfield.head.surfaces import Surface, even_sphere, shells

HEADS = ("sample", "colin27_fieldtrip", "ds000117_sub01", "icbm2009c", "mne_ecog")
CACHE = Path(os.environ.get("QUIETFIELD_BENCH_CACHE", user_cache_path("quietfield-benchmarks")))
DIFFUSE = 0.45  # about the size that real responses show
FIDUCIALS = ("lpa", "nasion", "rpa")


def kept(name, compute):
    """An array that is slow to compute and is shared by all runs, through a file of that name."""
    if not (path := CACHE / f"{name}.npy").exists():
        values = compute()
        with whole_file(path, overwrite=True) as draft:
            np.save(draft, values)
    return np.load(path)


@dataclass
class Subject:
    """A simulated person. Methods see only what `given` returns; the rest is the ground truth."""

    name: str
    draw: int
    stored: dict

    @classmethod
    def load(cls, name, draw):
        path = CACHE / f"{name}-{draw}-cortex.npz"
        if not path.exists():
            with whole_file(path, overwrite=True) as draft:
                np.savez(draft, **cls.simulated(name, draw))
        return cls(name, draw, dict(np.load(path)))

    @staticmethod
    def simulated(name, draw):
        rng = np.random.default_rng([HEADS.index(name), draw])
        return simulate(np.load(DATA / "heads" / f"{name}.npz"), rng)

    def given(self, info):
        """A recording's Info with this person's electrodes, head points and head position."""
        own, info = self.stored, info.copy()
        electrodes = dict(zip(own["electrode_names"].tolist(), own["electrodes"], strict=True))
        montage = mne.channels.make_dig_montage(
            {name: place for name, place in electrodes.items() if name in info.ch_names},
            hsp=own["scalp_points"],
            coord_frame="head",
            **dict(zip(FIDUCIALS, own["fiducials"], strict=True)),
        )
        info["dev_head_t"] = mne.transforms.Transform("meg", "head", own["to_head"])
        return info.set_montage(montage)

    def folder(self):
        """The keywords of `localize` for a FreeSurfer subject with this person's inner skull."""
        name = f"{self.name}-{self.stored['skull_ratio']:.4f}"
        if not (path := CACHE / name / "bem" / "inner_skull.surf").exists():
            path.parent.mkdir(parents=True)
            (mri := CACHE / name / "mri" / "transforms").mkdir(parents=True)
            image = nibabel.MGHImage(np.zeros((8, 8, 8), np.uint8), np.eye(4))
            image.to_filename(mri.parent / "orig.mgz")
            rows = "\n".join(" ".join(map(str, row)) for row in np.c_[np.eye(3), [0, -20, -40]])
            (mri / "talairach.xfm").write_text(f"MNI Transform File\nLinear_Transform =\n{rows};")
            vertices = self.stored["inner_skull"]
            mne.write_surface(path, 1e3 * vertices, even_sphere(len(vertices)).triangles)
        same = mne.transforms.Transform("head", "mri")
        return {"subject": name, "subjects_dir": CACHE, "trans": same}

    def cortex(self, names, is_eeg):
        """The cortex as these channels of the sample recording see it."""
        own = self.stored
        gain = own["gain"][[own["channels"].tolist().index(name) for name in names]]
        gain = gain - gain.mean(axis=0) if is_eeg else gain
        return Cortex(own["points"], own["normals"], own["depth"], own["is_site"], gain)


@dataclass
class Cortex:
    """Sites are 6 to 30 mm under the inner skull, in the upper head. `gain` is along normals."""

    points: np.ndarray
    normals: np.ndarray
    depth: np.ndarray
    is_site: np.ndarray
    gain: np.ndarray

    def strongest(self, chosen):
        """The 70 % of these points whose field is strongest."""
        sites = np.flatnonzero(chosen)
        strength = np.linalg.norm(self.gain[:, sites], axis=0)
        return sites[strength >= np.quantile(strength, 0.3)]

    def patches(self, sites, radius, whole=False):
        """Centroids, and fields (patches, channels) of unit norm.

        A patch is the cortex within the radius that faces its site's way. A `whole` one is all
        cortex within the radius on that side of the head, so that opposite walls of folds cancel.
        """
        members = np.linalg.norm(self.points - self.points[sites, None], axis=2) <= radius
        if whole:
            members &= np.outer(self.points[sites, 0], self.points[:, 0]) >= 0
        else:
            members &= self.normals[sites] @ self.normals.T > 0
        fields = members @ self.gain.T
        places = members @ self.points / members.sum(axis=1, keepdims=True)
        return places, fields / np.linalg.norm(fields, axis=1, keepdims=True)

    def diffuse(self, signal, other_course, rng):
        """Independent currents all over the cortex, with `DIFFUSE` times the signal's norm.

        Half of their power follows the signal's main time course, and half the other course.
        """
        courses = [np.linalg.svd(signal, full_matrices=False)[2][0], unit(other_course)]
        found = self.gain @ rng.standard_normal((len(self.points), 2)) @ np.array(courses)
        return DIFFUSE * np.linalg.norm(signal) / np.linalg.norm(found) * found

    def apart(self, count, rng, least=0.03, most=np.inf):
        sites = self.strongest(self.is_site)
        while True:
            chosen = rng.choice(sites, count)
            distances = pdist(self.points[chosen])
            if np.all((least <= distances) & (distances <= most)):
                return chosen

    def mirror_pair(self, rng):
        """25 mm or more from the midline; the second within 10 mm of the first's mirror image."""
        sites = self.strongest(self.is_site)
        sites = sites[np.abs(self.points[sites, 0]) >= 0.025]
        while True:
            first = rng.choice(sites)
            off = np.linalg.norm(self.points[sites] - self.points[first] * [-1, 1, 1], axis=1)
            if (off <= 0.01).any():
                return np.array([first, rng.choice(sites[off <= 0.01])])

    def deep(self, rng):
        return rng.choice(self.strongest(self.depth > 0.032), 1)


def simulate(head, rng):
    """`head` has the arrays of a file in `heads/`."""
    info = mne.io.read_raw_fif(AUDVIS).pick(["grad", "eeg"], exclude=()).del_proj().info
    info["bads"] = []
    cap = info.get_montage().get_positions()["ch_pos"]
    their_center, their_radius = fit_sphere(np.array(list(cap.values())))
    upper = head["scalp_rr"][head["scalp_rr"][:, 2] > 0.01].astype(float)
    center, radius = fit_sphere(upper)
    coils = np.array([c["loc"][:3] for c in info["chs"] if c["ch_name"] not in cap])
    scale, to_head = their_radius / radius * rng.uniform(0.96, 1.04, 3), info["dev_head_t"]["trans"]
    while True:  # the head sits where the recording's did, and clears the coils by 15 mm
        placed = mne.transforms.translation(*(center * scale - their_center)) @ to_head
        if KDTree(upper * scale).query(mne.transforms.apply_trans(placed, coils))[0].min() > 0.015:
            break
        scale *= 0.99
    layers = [
        Surface(head[f"{n}_rr"] * scale, head[f"{n}_tris"]) for n in ("brain", "skull", "scalp")
    ]
    brain, skull, scalp = shells(*layers, (2000, 900))

    def on_scalp(directions):
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return center * scale + directions * scalp.radii(center * scale, directions)[:, None]

    electrodes = on_scalp(np.array(list(cap.values())) - their_center)
    anywhere = on_scalp(rng.standard_normal((600, 3)))
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", placed)
    true = mne.channels.make_dig_montage(
        dict(zip(cap, electrodes, strict=True)), coord_frame="head"
    )
    points, normals = head["cortex_rr"] * scale, head["cortex_nn"] / scale
    depth = -brain.heights(points)
    is_site = (depth >= 0.006) & (depth <= 0.03) & (points[:, 2] > 0.03)
    used = depth > 0.003
    points, normals = points[used], normals[used] / np.linalg.norm(normals[used], axis=1)[:, None]
    ratio = np.exp(rng.uniform(np.log(20), np.log(80)))
    surfaces = [
        mne.surface.complete_surface_info(
            {"id": kind, "sigma": sigma, "rr": s.vertices, "tris": s.triangles, "coord_frame": 5}
        )
        for kind, sigma, s in ((4, 0.3, scalp), (3, 0.3 / ratio, skull), (1, 0.3, brain))
    ]
    forward = mne.make_forward_solution(
        info.set_montage(true),
        mne.transforms.Transform("head", "mri"),
        mne.setup_volume_source_space(pos={"rr": points, "nn": normals}),
        mne.make_bem_solution(surfaces),
    )
    inside = forward["src"][0]["vertno"]
    gain = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    moved = np.eye(4)  # by 2 mm and 1.5°, as root mean squares
    moved[:3, :3] = Rotation.from_rotvec(rng.normal(0, np.radians(1.5) / 3**0.5, 3)).as_matrix()
    moved[:3, 3] = rng.normal(0, 0.002 / 3**0.5, 3)
    return {
        "channels": forward.ch_names,
        "gain": np.einsum("cpx,px->cp", gain, normals[inside]),
        "points": points[inside],
        "normals": normals[inside],
        "is_site": is_site[used][inside],
        "depth": depth[used][inside],
        "electrode_names": list(cap),
        "electrodes": electrodes + rng.normal(0, 0.002, electrodes.shape),
        "scalp_points": anywhere[anywhere[:, 2] > 0][:110] + rng.normal(0, 0.002, (110, 3)),
        "fiducials": np.array([head[mark] for mark in FIDUCIALS]) * scale,
        "to_head": moved @ placed,
        "skull_ratio": ratio,
        "inner_skull": brain.vertices,
        "scale": scale,
        "kept": np.flatnonzero(used)[inside],
    }
