"""Which cortex a recording's sources lie on, in the head frame."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import mne
import numpy as np

from quietfield.anatomy import cortex as cortices
from quietfield.anatomy.frames import subject_folder
from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option
from quietfield.core.warning import warn
from quietfield.head.cortex import Cortex
from quietfield.prepare.heads.forward import is_on_mesh
from quietfield.prepare.heads.placement import Placement
from quietfield.prepare.options import Options

FAR, MANY = 0.01, 0.1  # metres outside the head model, and the share of a cortex that may lie there


def forward_cortex(options: Options) -> Cortex | None:
    """The mesh of a forward solution on a surface."""
    solution: Any = options.head
    if not is_on_mesh(solution):
        return None
    spaces, folder = solution["src"], None
    if name := options.subject or spaces[0].get("subject_his_id"):
        with suppress(InputError):
            folder = subject_folder(name, options.subjects_dir)
    cortex = cortices.cortex_of(spaces, folder)
    if spaces[0]["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_MRI:
        return cortex.moved(solution["mri_head_t"]["trans"])
    return cortex


def asked_cortex(options: Options, where: Placement) -> Cortex | None:
    """The cortex for `source_space="cortex"`: the subject's own, or else the template's."""
    if options.source_space != "cortex":
        return None
    if where.subject is None or _is_bare_template(where.subject.folder):
        return cortices.template_cortex().moved(np.linalg.inv(from_head(where.frames, "mni")))
    cortex = cortices.subject_cortex(where.subject.folder, options.spacing)
    return cortex.moved(np.linalg.inv(from_head(where.frames, "mri")))


def _is_bare_template(folder: Path) -> bool:
    return folder.name == cortices.TEMPLATE and not cortices.has_surfaces(folder)


def check_outside(nodes: Array, allowed: Array) -> None:
    outside = float(np.mean(np.linalg.norm(allowed - nodes, axis=1) > FAR))
    if outside > MANY:
        warn("cortex_outside_head", share=outside, distance_mm=FAR * 1e3)


def refuse_points() -> InputError:
    return InputError(
        "This lead field lies neither on both hemispheres' surfaces nor on a volume grid, so it "
        f"has no fields for a cortex. Give one that does, or leave out {option('source_space')}."
    )
