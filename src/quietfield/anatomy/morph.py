"""From a person's cortex to fsaverage5, by MNE's morph on the mesh that a result keeps."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np

from quietfield.anatomy.cortex import SIDES, TEMPLATE, TEMPLATE_SIZE, at_nodes, write_template
from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option
from quietfield.head.cortex import Cortex
from quietfield.read.files import quiet_mne


def to_template(cortex: Cortex) -> Any:
    """The sparse matrix (fsaverage5's vertices, the cortex's used nodes).

    MNE writes its morph maps beside the subjects, so it is given copies in a folder of their own.
    """
    sphere = _registered(cortex)
    used = np.split(cortex.used, [np.searchsorted(cortex.used, cortex.n_left)])
    like = mne.SourceEstimate(
        np.zeros((len(cortex.used), 1)), [used[0], used[1] - cortex.n_left], 0, 1, "person"
    )
    with TemporaryDirectory() as name, quiet_mne():
        write_template(Path(name) / "template")
        (place := Path(name) / "person" / "surf").mkdir(parents=True)
        for side, nodes in zip(SIDES, cortex.hemispheres, strict=True):
            mesh = sphere[nodes], cortex.triangles_of(nodes)
            mne.write_surface(place / f"{side}.sphere.reg", *mesh)
        every = [np.arange(TEMPLATE_SIZE)] * 2
        morph = mne.compute_source_morph(
            like, "person", "template", name, spacing=every, smooth="nearest", warn=False
        )
    return morph.morph_mat


def _registered(cortex: Cortex) -> Array:
    if cortex.registered is not None:
        return cortex.registered
    if cortex.folder is None:
        raise InputError(
            f"A morph to {TEMPLATE} needs surf/lh.sphere.reg and surf/rh.sphere.reg of the "
            f"subject. Give {option('subject')} and {option('subjects_dir')}, also where a stored "
            "result is read."
        )
    return at_nodes(cortex, Path(cortex.folder), "sphere.reg", "keep the estimate on this subject")
