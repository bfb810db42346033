"""What is written for others holds no subject's name, no absolute path and no face."""

import shutil
from dataclasses import replace
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
from support import command, evoked, locate

import quietfield as qf
from quietfield.report.backdrop import VIEWS
from quietfield.report.slices import Scene
from quietfield.results.privacy import Redactor, without_face

NAME = "Surname_Given"


@pytest.fixture(scope="module")
def patient(someone, tmp_path_factory):
    """The options of a subject whose folder, and whose recording, are named after them."""
    root = tmp_path_factory.mktemp("private") / "my data"
    shutil.copytree(someone["subjects_dir"] / "someone", root / NAME)
    evoked().save(root / f"{NAME}-ave.fif")
    mne.write_trans(root / f"{NAME}-trans.fif", someone["trans"])
    return someone | {"subject": NAME, "subjects_dir": str(root)}


def leaks(folder, *secrets):
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert files
    return [(p.name, each) for p in files for each in secrets if each.encode() in p.read_bytes()]


def test_the_command_writes_no_name_and_no_path(patient, tmp_path):
    root = Path(patient["subjects_dir"])
    outcome = command(
        "localize", root / f"{NAME}-ave.fif", "--window", "0ms", "196ms", "--method", "music",
        "--spacing-mm", 12, "--subject", NAME, "--subjects-dir", root, "--export", "label",
        "--trans", root / f"{NAME}-trans.fif", "--out", tmp_path,
    )  # fmt: skip
    assert outcome.exit_code == 0, outcome.output
    assert not leaks(tmp_path, NAME, str(root.parent))
    assert "--subject SUBJECT" in qf.read_result(tmp_path).run["command"]


def test_a_stored_result_finds_its_subject_when_it_is_given_again(patient, tmp_path):
    result = locate(evoked(), "music", source_space="cortex", spacing=0.01, **patient)
    result.save(tmp_path, report=False)
    assert not leaks(tmp_path, NAME, patient["subjects_dir"])
    bare = qf.read_result(tmp_path)
    np.testing.assert_allclose(bare.positions("scanner"), result.positions("scanner"))
    with pytest.raises(qf.InputError, match=r"read_result\(folder, subject="):
        bare.to_source_space()
    back = qf.read_result(tmp_path, subject=NAME, subjects_dir=patient["subjects_dir"])
    assert back.to_stc().subject == NAME and Scene.of([back], None).backdrop.frame == "MRI"
    other = shutil.copytree(Path(patient["subjects_dir"], NAME), tmp_path / "other")
    xfm = other / "mri" / "transforms" / "talairach.xfm"
    xfm.write_text("MNI Transform File\nLinear_Transform = \n1.2 0 0 0\n0 1 0 0\n0 0 1 0;\n")
    with pytest.raises(qf.InputError, match="another Talairach"):
        qf.read_result(tmp_path, subject="other", subjects_dir=tmp_path)


def test_paths_are_shortened_and_other_text_stays(tmp_path, monkeypatch):
    (data := tmp_path / "my data").mkdir()
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    near, far = (Redactor(out, ("sample",)) for out in (tmp_path / "out", Path("/out")))
    text = f"{data / 'sample_raw.fif'} has one sample of /auditory/left, in fT/cm."
    rest = "SUBJECT_raw.fif has one sample of /auditory/left, in fT/cm."
    assert near.values(text) == f"my data/{rest}" and far.values(text) == rest
    assert far.values([r"C:\Users\me\a.fif", "/Users/me/a.fif"]) == ["a.fif", "a.fif"]
    assert far.values(str(tmp_path / "work" / "raw" / "a.fif")) == "raw/a.fif"


def test_slices_show_the_brain_and_not_the_face(someone, tmp_path):
    image = nibabel.load(someone["subjects_dir"] / "someone" / "mri" / "T1.mgz")
    nibabel.MGHImage(np.ones(image.shape, np.uint8), image.affine).to_filename(tmp_path / "t.mgz")
    result = locate(evoked(), "music", **someone)
    backdrop = Scene.of([result], tmp_path / "t.mgz").backdrop
    pixels = backdrop.slice(VIEWS[2], backdrop.middle[0])
    y, z = np.meshgrid(*(backdrop.centres(axis) - backdrop.middle[axis] for axis in (1, 2)))
    assert pixels[np.hypot(y, z) < 30].all() and not pixels[(y > 70) & (z < -55)].any()


def test_two_faces_leave_the_same_outline_and_head_points():
    found = replace(locate(evoked(), "music")._coregistration, scalp="subject")
    kept = []
    for nose in (0.11, 0.13):
        outlines, points = found.outlines.copy(), np.array([[0, 0, 0.14], [0, nose, -0.02]])
        outlines[0, np.linalg.norm(outlines[0] - points[1, 1:], axis=1).argmin(), 0] = nose
        outlines[2, outlines[2, :, 1].argmax(), 1] = nose
        own = replace(found, outlines=outlines, points=points, point_heights=np.zeros(2))
        kept.append(without_face(own))
    np.testing.assert_array_equal(kept[0].outlines, kept[1].outlines)
    assert kept[0].points.tolist() == kept[1].points.tolist() == [[0, 0, 0.14]]
