"""The one place that converts from the head frame to the other frames."""

import numpy as np

from quietfield.anatomy.frames import Frames
from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option, require_choice
from quietfield.core.site import FRAMES

# FreeSurfer's published matrix, with its shift in metres.
MNI305_TO_152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429e-3],
        [0.0146, 1.0009, -0.0024, 1.5496e-3],
        [-0.0130, -0.0093, 0.9971, 1.1840e-3],
        [0.0, 0.0, 0.0, 1.0],
    ]
)
TEMPLATE_ERROR = 0.003  # metres along each axis, of MNI coordinates that come from the template
TO_MM = np.diag([1e3, 1e3, 1e3, 1])


def from_head(frames: Frames, frame: str) -> Array:
    """The 4 × 4 transform to `head`, `mri`, `mni` (MNI305) or `mni152`, in metres."""
    require_choice("frame", frame, FRAMES)
    to_mni = frames.to_template if frames.to_mni is None else frames.to_mni
    to_mni152 = MNI305_TO_152 @ to_mni if frames.to_mni152 is None else frames.to_mni152
    known = {"head": np.eye(4), "mni": to_mni, "mni152": to_mni152}
    matrix = known.get(frame, frames.to_mri)
    if matrix is None:
        raise InputError(
            f"An MRI and its coordinates need the head-to-MRI transform. Localize with "
            f"{option('trans')}, or with {option('subject')}."
        )
    return np.asarray(matrix)
