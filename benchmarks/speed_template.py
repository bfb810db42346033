"""The template's lead field beside MNE's on the same surfaces: 64 electrodes, a 5 mm grid."""

import os
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
from common import compare, in_process, timed
from peers import bem_solution
from record import report

from quietfield.anatomy import layers
from quietfield.anatomy import template as fsaverage
from quietfield.anatomy.frames import template_surface
from quietfield.base.arrays import unit
from quietfield.head.surfaces import Surface, shells


def _electrodes(bem):
    """BioSemi's 64 places, on the scalp."""
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    places = mne.channels.make_standard_montage("fsaverage_1005").get_positions()["ch_pos"]
    center = bem.brain.vertices.mean(axis=0)
    outward = unit(np.array([places[name] for name in names]) - center)
    return dict(
        zip(names, center + outward * bem.scalp.radii(center, outward)[:, None], strict=True)
    )


def ours():
    """With nothing in memory: from the cache on disk, or solved anew."""
    fsaverage.bem.cache_clear()
    bem = fsaverage.bem()
    points, electrodes = bem.points(np.eye(4)), _electrodes(bem)
    return points, electrodes, bem.potentials(points, np.array([*electrodes.values()]), np.eye(4))


def _theirs(surfaces, points, electrodes):
    info = mne.create_info(list(electrodes), 100.0, "eeg")
    info.set_montage(mne.channels.make_dig_montage(electrodes, coord_frame="head"))
    space = mne.setup_volume_source_space(
        pos={"rr": points, "nn": np.tile([0.0, 0, 1], (len(points), 1))}
    )
    same = mne.transforms.Transform("head", "mri")
    solution = mne.make_forward_solution(info, same, space, bem_solution(*surfaces))
    gain = solution["sol"]["data"].T.reshape(-1, 3, len(electrodes))
    return solution["src"][0]["vertno"], gain


def template():
    inner = Surface(*template_surface("inner_skull-bem"))
    surfaces = shells(inner, fsaverage.SKULL, fsaverage.scalp(), layers.COUNTS)
    with tempfile.TemporaryDirectory() as folder:
        before = os.environ.get("QUIETFIELD_CACHE", "")
        os.environ["QUIETFIELD_CACHE"] = folder
        first, warm = timed(ours, 1), timed(ours, 5)
        points, electrodes, own = ours()
        anew = {"QUIETFIELD_CACHE": f"{folder}/empty", "PYTHONPATH": str(Path(__file__).parent)}
        peak = in_process("-c", "import speed_template; speed_template.ours()", env=anew)[1]
        os.environ["QUIETFIELD_CACHE"] = before
    start = time.perf_counter()
    kept, gain = _theirs(surfaces, points, electrodes)
    theirs = time.perf_counter() - start
    compare(f"the template's lead field at {len(points):,} points", warm, theirs)
    compare("the same at its first use", first, theirs, memory=[peak])
    apart = np.linalg.norm(own[kept] - gain, axis=(1, 2)) / np.linalg.norm(gain, axis=(1, 2))
    row = {"median (%)": f"{100 * np.median(apart):.3f}", "largest (%)": f"{100 * apart.max():.3f}"}
    report("Difference between the template's lead field and MNE's", row)
