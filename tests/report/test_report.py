from dataclasses import replace

import mne
import nibabel
import numpy as np
import pytest
from support import LEFT, evoked, locate, make_info

import quietfield as qf
from quietfield.report.slices import Scene

TO_MRI = mne.transforms.Transform(
    "head",
    "mri",
    mne.transforms.translation(0.002, -0.02, -0.04) @ mne.transforms.rotation(0.2, 0, 0),
)


@pytest.fixture(scope="module")
def result():
    data = evoked(make_info(("mag", "eeg")))
    data.rename_channels({"MEG 0111": "<script>", "MEG 0121": "<img src=x>"})
    data.data[1] = 0  # so that a warning names it too
    return locate(data, "bayes", channels=["meg", "eeg"], trans=TO_MRI)


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """A FreeSurfer subject in its own voxel order, whose MRI is bright at the source alone."""
    folder = tmp_path_factory.mktemp("subjects") / "s" / "mri"
    (folder / "transforms").mkdir(parents=True)
    affine = np.array([[-2.0, 0, 0, 133], [0, 0, 2, -118], [0, -2, 0, 108], [0, 0, 0, 1]])
    image = nibabel.MGHImage(np.zeros((128, 128, 128), np.uint8), affine)
    voxel = (
        np.linalg.solve(
            image.header.get_vox2ras_tkr(), [*mne.transforms.apply_trans(TO_MRI, LEFT) * 1e3, 1]
        )[:3]
        .round()
        .astype(int)
    )
    image.dataobj[tuple(slice(v - 2, v + 3) for v in voxel)] = 200
    for name in ("T1.mgz", "orig.mgz"):
        nibabel.save(image, folder / name)
    (folder / "transforms" / "talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n1.1 0 0 2\n0 1 0.1 "
        "-3\n0 0 0.9 4;\n"
    )
    return folder.parent, (affine @ [*voxel, 1])[:3]


@pytest.mark.parametrize("on_mri", [False, True])
def test_a_left_source_is_drawn_on_the_side_marked_left(result, subject, on_mri):
    figure = replace(result, map=None).plot(subject[0] / "mri" / "T1.mgz" if on_mri else None)
    figure.draw_without_rendering()
    for axes, side in zip(figure.axes, ("L", "L", "front"), strict=False):
        (marker,) = (line for line in axes.lines if line.get_gid() == "source")
        place = marker.get_xydata()[0]
        marks = {
            t.get_text(): t.get_window_extent().x0 for t in axes.texts if not t.get_text().isdigit()
        }
        if side == "L":
            assert (
                min(marks, key=lambda text: abs(marks[text] - axes.transData.transform(place)[0]))
                == "L"
            )
        else:
            assert marks["front"] > marks["back"]
        assert "(mm)" in axes.get_xlabel()
        if on_mri:
            left, right, bottom, top = axes.images[0].get_extent()
            pixels = axes.images[0].get_array()
            pixel = len(pixels) * (place - [left, bottom]) / [right - left, top - bottom]
            assert pixels[int(pixel[1]), int(pixel[0])].min() > 150


def test_the_map_is_drawn_about_its_source_with_no_holes():
    scene = Scene.of([result := locate(evoked(), "minimum-norm")], None)
    for panel in scene.rows(result.positions())[0]:
        tinted = np.ptp(panel.pixels.astype(int), axis=2) > 30
        x, y = (panel.marks[0].place - panel.extent[::2]).astype(int)
        assert tinted[y - 5 : y + 6, x - 5 : x + 6].all() and tinted.mean() < 0.2


def test_nifti_and_mni_coordinates_agree_with_the_subjects(subject, tmp_path):
    folder, in_scanner = subject
    result = locate(
        evoked(), "music", trans=TO_MRI, subject="s", subjects_dir=folder.parent, spacing=0.005
    )
    np.testing.assert_allclose(
        result.positions("mni") * 1e3,
        mne.head_to_mni(result.positions(), "s", TO_MRI, folder.parent),
        atol=1e-3,
    )
    for own, expected, tolerance in (
        (result, in_scanner, 6),
        (locate(evoked(), "music"), [-50, -15, 20], 25),
    ):
        own.to_nifti().to_filename(tmp_path / "map.nii")
        image = nibabel.load(tmp_path / "map.nii")
        peak = nibabel.affines.apply_affine(
            image.affine, np.unravel_index(np.argmax(image.get_fdata()), image.shape)
        )
        assert peak[0] < -30 and np.linalg.norm(peak - expected) < tolerance


def test_figures_have_units_and_the_notebook_view_is_text(result):
    for figure in (result.plot_time_courses(), result.plot_sensors(), result.plot_evidence()):
        assert all("(" in axes.get_xlabel() for axes in figure.axes)
    assert [axes.get_ylabel() for axes in result.plot_fields(0.08).axes[6:]] == [
        "magnetometers (fT)",
        "EEG channels (µV)",
    ]
    assert "approximate MNI" in result._repr_html_() and "<img" not in result._repr_html_()
    with pytest.raises(qf.InputError, match="trans"):
        locate(evoked()).plot(mri="any.mgz")
