"""What leaves a result: areas, frames, images and MNE's objects, before and after saving."""

import json
import shutil
from dataclasses import replace

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import Transform, apply_trans, rotation, translation
from support import LEFT, evoked, locate, make_info, mne_forward, pattern, raw_with_events, real

import quietfield as qf

TO_MRI = Transform("head", "mri", translation(0.002, -0.02, -0.04) @ rotation(0.2, 0, 0))
AFFINE = np.array([[-2.0, 0, 0, 133], [0, 0, 2, -118], [0, -2, 0, 108], [0, 0, 0, 1]])


def peak_mm(image):
    values = image.get_fdata()
    return apply_trans(image.affine, np.unravel_index(values.argmax(), values.shape)[:3])


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """Its left precentral gyrus is a cube about the source, and its right insula lies opposite."""
    folder = tmp_path_factory.mktemp("subjects") / "s" / "mri"
    (folder / "transforms").mkdir(parents=True)
    image = nibabel.MGHImage(np.full((128, 128, 128), 2, np.int16), AFFINE)
    to_voxel = np.linalg.inv(image.header.get_vox2ras_tkr())
    for code, side in ((1024, 1), (2035, -1)):
        voxel = apply_trans(to_voxel, 1e3 * apply_trans(TO_MRI, LEFT * [side, 1, 1]))
        image.dataobj[tuple(slice(v - 4, v + 5) for v in voxel.round().astype(int))] = code
    for name in ("T1.mgz", "orig.mgz", "aparc+aseg.mgz"):
        nibabel.save(image, folder / name)
    (folder / "transforms" / "talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n1 0 0 0\n0 1 0 0\n"
        "0 0 1 0;\n"
    )
    return folder.parent


def scan(subject):
    return locate(evoked(), "minimum-norm", trans=TO_MRI, subject="s", subjects_dir=subject.parent)


@pytest.fixture(scope="module")
def result(subject):
    return scan(subject)


def test_a_result_needs_its_subject_no_more(subject, tmp_path):
    result = scan(shutil.copytree(subject, tmp_path / "subjects" / "s"))
    result.save(tmp_path / "out", report=False)
    before = result.to_nifti()
    again = qf.read_result(tmp_path / "out", subject="s", subjects_dir=tmp_path / "subjects")
    assert "MRI" in again.plot().axes[0].get_xlabel()
    shutil.rmtree(tmp_path / "subjects")
    back = qf.read_result(tmp_path / "out")
    assert back.areas() == result.areas() == [[("left precentral gyrus", 1)]]
    assert back.to_nifti().header["sform_code"] == 1
    np.testing.assert_array_equal(back.to_nifti().affine, before.affine)
    assert back.area_time_courses(evoked()).ch_names == ["left precentral gyrus", "right insula"]
    assert "MNI152" in back.plot().axes[0].get_xlabel()


def test_a_cropped_mri_leaves_the_map_in_place(result, subject, tmp_path):
    part = nibabel.load(subject / "mri" / "T1.mgz").slicer[20:, :100]
    nibabel.Nifti1Image(np.asarray(part.dataobj), part.affine).to_filename(tmp_path / "part.nii")
    np.testing.assert_allclose(
        peak_mm(result.to_nifti(tmp_path / "part.nii")), peak_mm(result.to_nifti())
    )


def test_mne_makes_the_same_image_of_the_estimate(result, tmp_path):
    result.to_source_space().save(tmp_path / "a-src.fif")
    estimate, space = result.to_stc(), mne.read_source_spaces(tmp_path / "a-src.fif")
    assert (estimate.subject, space[0]["subject_his_id"], space.kind) == ("s", "s", "volume")
    np.testing.assert_allclose(
        space[0]["rr"][estimate.vertices[0]], apply_trans(TO_MRI, result.map.positions), atol=1e-6
    )
    image = estimate.crop(0.08, 0.08).as_volume(space)
    np.testing.assert_allclose(peak_mm(image), peak_mm(result.to_nifti()), atol=0.01)


def test_the_estimate_names_the_subject_of_a_forward():
    forward = mne_forward(make_info(), spacing=25.0)
    forward["src"][0]["subject_his_id"] = "s"
    assert locate(evoked(), "music", head=forward).to_stc().subject == "s"


def test_mni152_is_converted_for_positions_and_images():
    result = locate(evoked(), "music")
    # FreeSurfer's own example: (10, -20, 35) in MNI305 is (10.695, -18.409, 36.137) in MNI152.
    peak = result.map.positions[result.map.values.argmax()]
    frames = replace(result.frames, to_template=translation(*([0.01, -0.02, 0.035] - peak)))
    result = replace(result, frames=frames, sources=[replace(result.sources[0], position=peak)])
    for found in (1e3 * result.positions("mni152")[0], peak_mm(result.to_nifti())):
        np.testing.assert_allclose(found, [10.695, -18.409, 36.137], atol=0.005)
    assert result.to_nifti().header["sform_code"] == 4


def test_exports_keep_their_times_after_a_bad_span():
    raw = raw_with_events(make_info(every=3), count=1, level=0.05, gap=400)
    raw.annotations.append(1.5, 0.08, "BAD")
    result = locate(raw, "minimum-norm", window=(1.44, 1.76), noise=(0, 1.4), spacing=0.02)
    (dipole,) = result.to_dipoles()
    for time in (
        result.to_stc().get_peak()[1],
        result.to_stc(vector=True).magnitude().get_peak()[1],
        dipole.times[dipole.amplitude.argmax()],
    ):
        assert time == pytest.approx(1.68, abs=0.005)


def test_a_dipole_carries_its_confidence_volume(result):
    source = replace(result.sources[0], covariance=np.diag([1e-6, 4e-6, 9e-6]))
    (dipole,) = replace(result, sources=[source]).to_dipoles()
    np.testing.assert_allclose(dipole.conf["vol"], 4 / 3 * np.pi * 6e-9 * 7.8147**1.5, rtol=1e-4)


def test_a_source_in_a_real_parcel_gets_its_name():
    folder = real("subjects/ICBM2009cNolinAsym")
    image = nibabel.load(folder / "mri" / "aparc+aseg.mgz")
    voxels = np.argwhere(np.asarray(image.dataobj) == 1030)
    middle = voxels[np.linalg.norm(voxels - voxels.mean(axis=0), axis=1).argmin()]
    trans = Transform("head", "mri", translation(0, 0, -0.055))
    point = apply_trans(image.header.get_vox2ras_tkr(), middle) / 1e3 + [0, 0, 0.055]
    options = {"subject": folder.name, "subjects_dir": folder.parent, "trans": trans}
    result = locate(evoked(points=[point], level=0.02), **options)
    assert result.areas()[0][0][0] == "left superior temporal gyrus"
    expected = mne.head_to_mni(point[None], folder.name, trans, folder.parent)
    np.testing.assert_allclose(1e3 * result.positions("mni"), expected, atol=0.5)


@pytest.mark.parametrize("at_mri", [True, False])
def test_mne_reads_the_areas_of_a_volume(result, subject, at_mri):
    atlas = subject / "mri" / "aparc+aseg.mgz", ["ctx-lh-precentral", "ctx-rh-insula"]
    estimate, space = result.to_stc(), result.to_source_space()
    left, right = mne.extract_label_time_course(estimate, atlas, space, mri_resolution=at_mri)
    near = np.abs(result.map.positions - LEFT).max(axis=1) < 0.009
    assert left.max() == pytest.approx(estimate.data[near].mean(axis=0).max(), rel=0.1)
    assert left.max() > 3 * right.max()


@pytest.mark.parametrize("own", [True, False])
def test_the_mask_and_the_points_lie_at_the_source_in_the_mri(subject, own, tmp_path):
    where = {"subject": "s", "subjects_dir": subject.parent} if own else {}
    result, t1 = locate(evoked(), "dipole-fit", trans=TO_MRI, **where), subject / "mri" / "T1.mgz"
    result.save(
        tmp_path / "out", report=False, export=["mask", "pointset"], mri=None if own else t1
    )
    to_scanner = AFFINE @ np.linalg.inv(nibabel.load(t1).header.get_vox2ras_tkr())
    truth = apply_trans(to_scanner, 1e3 * apply_trans(TO_MRI, result.positions()[0]))
    mask = nibabel.load(tmp_path / "out" / "mask.nii.gz")
    assert mask.shape == (128, 128, 128) and np.allclose(mask.affine, AFFINE)
    region = np.argwhere(mask.get_fdata() > 0)
    assert np.abs([peak_mm(mask) - truth, apply_trans(AFFINE, region.mean(0)) - truth]).max() <= 1
    assert 8e-9 * len(region) == pytest.approx(result.sources[0].region_volume, rel=0.2)
    (point,) = json.loads((tmp_path / "out" / "pointset.json").read_text())["points"]
    np.testing.assert_allclose(list(point["coordinates"].values()), truth, atol=1e-3)
    back = qf.read_result(tmp_path / "out")
    np.testing.assert_allclose(1e3 * back.positions("scanner")[0], truth, atol=1e-3)


def test_an_export_that_cannot_be_made_leaves_no_folder(result, tmp_path):
    with pytest.raises(qf.InputError, match=r"lh\.white is missing"):
        result.save(tmp_path / "out", export="label")
    with pytest.raises(qf.InputError, match="need the MRI"):
        locate(evoked(), trans=TO_MRI).save(tmp_path / "out", export="mask")
    assert not (tmp_path / "out").exists()


def test_a_dipole_has_each_samples_own_fit():
    data, cov = evoked(level=1).apply_baseline(), mne.make_ad_hoc_cov(make_info())
    result = locate(data, "rap-music", noise=cov)
    field = pattern(data.info, result.positions()[0])
    window = data.copy().crop(*result.times[[0, -1]]).data
    expected = (field @ window) ** 2 / (field @ field) / np.sum(window**2, axis=0)
    np.testing.assert_allclose(result.to_dipoles()[0].gof, 100 * expected, atol=1)
