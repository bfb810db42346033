"""A small FreeSurfer subject: fsaverage5's folds in the tests' sphere, with a turned sphere.reg."""

from functools import cache

import mne
import nibabel
import numpy as np
from mne.transforms import Transform, apply_trans, rotation, translation
from support import CENTER, TIMES, noise, pulse, sphere

from quietfield.anatomy.cortex import SIDES, template_file

SIZE = 0.8  # of fsaverage, so that it fits the sphere's brain
TO_MRI = Transform("head", "mri", translation(*(SIZE * np.array([0, -0.018, 0.012]) - CENTER)))
AFFINE = np.array([[-2.0, 0, 0, 133], [0, 0, 2, -118], [0, -2, 0, 108], [0, 0, 0, 1]])
TURN = rotation(0, 0, 0.5)  # from the subject's sphere to fsaverage's
HAND = np.array([-38, -22, 54])  # mm, in fsaverage


def white(side="lh"):
    """In mm."""
    return SIZE * template_file("white", side)[0].astype(float)


def make_subject(root):
    """Its annotation `halves` parts each hemisphere into a front and a back."""
    folder = root / "someone"
    for part in ("surf", "label", "mri/transforms"):
        (folder / part).mkdir(parents=True)
    for side in SIDES:
        ball, triangles = template_file("sphere", side)
        surfaces = {"white": white(side), "sphere": ball, "sphere.reg": apply_trans(TURN, ball)}
        for name, vertices in surfaces.items():
            mne.write_surface(folder / "surf" / f"{side}.{name}", vertices, triangles)
        write_annot(folder / "label" / f"{side}.halves.annot", white(side)[:, 1] < 0)
    for name in ("T1.mgz", "orig.mgz"):
        image = nibabel.MGHImage(np.full((128, 128, 128), 2, np.uint8), AFFINE)
        image.to_filename(folder / "mri" / name)
    to_mni = np.diag([1 / SIZE] * 3 + [1]) @ image.header.get_vox2ras_tkr() @ np.linalg.inv(AFFINE)
    rows = "\n".join(" ".join(map(str, row)) for row in to_mni[:3])
    (folder / "mri/transforms/talairach.xfm").write_text(f"Linear_Transform =\n{rows};\n")
    return {"subject": "someone", "subjects_dir": root, "trans": TO_MRI}


def write_annot(path, labels, names=("front", "back")):
    colours = np.array([[10 * (index + 1), 0, 0, 0] for index in range(len(names))])
    nibabel.freesurfer.write_annot(path, labels.astype(int), colours, list(names))


@cache
def spaces(root, spacing="oct5", patches=False):
    return mne.setup_source_space("someone", spacing, subjects_dir=root, add_dist=patches)


def patch(info, root, radius=0.003, place=HAND):
    """The field of 1 A·m spread over a patch of the left cortex, its middle, and its area."""
    whole = spaces(root, "all")[0]
    site = np.linalg.norm(whole["rr"] - SIZE * place / 1e3, axis=1).argmin()
    own = np.linalg.norm(whole["rr"] - whole["rr"][site], axis=1) <= radius
    own &= whole["nn"] @ whole["nn"][site] > 0
    a, b, c = whole["rr"][whole["tris"]].swapaxes(0, 1)
    thirds = np.repeat(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6, 3)
    areas = np.bincount(whole["tris"].ravel(), thirds)[own]
    space = mne.setup_volume_source_space(pos={"rr": whole["rr"][own], "nn": whole["nn"][own]})
    solution = mne.make_forward_solution(info, TO_MRI, space, sphere())
    field = solution["sol"]["data"] @ (whole["nn"][own] * areas[:, None]).ravel() / areas.sum()
    return field, areas @ solution["source_rr"] / areas.sum(), areas.sum()


def response(info, field, size=50e-9, level=0.2):
    data = size * np.outer(field, pulse()) + level * noise(info, (len(TIMES),))
    return mne.EvokedArray(data, info, TIMES[0], nave=1)
