from dataclasses import replace

import mne
import nibabel
import numpy as np
import pytest
from support import LEFT, evoked, locate, make_info

import quietfield as qf
from quietfield.report import coregistration, fields
from quietfield.report.backdrop import VIEWS
from quietfield.report.slices import Scene, cross_section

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
    scene = Scene.of([locate(evoked(), "minimum-norm")], None)
    for view, panel in zip(VIEWS, scene.slices(scene.points[0]), strict=True):
        tinted = np.ptp(panel.pixels.astype(int), axis=2) > 30
        x, y = (scene.points[0, view.shown] - panel.extent[::2]).astype(int)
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


def test_the_coregistration_measures_a_point_off_the_scalp():
    data = evoked(make_info(("eeg",)))
    data.info["chs"][data.ch_names.index("Cz")]["loc"][2] += 0.025
    found = locate(data)._coregistration
    assert found.electrodes[found.electrode_heights.argmax(), 2] == pytest.approx(0.155, abs=1e-3)
    assert found.electrode_heights.max() == pytest.approx(0.025, abs=0.006)
    assert np.median(np.abs(found.electrode_heights)) < 0.004


def test_the_coregistration_has_a_verdict(result):
    def verdict(**changes):
        found = replace(result._coregistration, **changes)
        return coregistration.check(replace(result, _coregistration=found, diagnostics=[])).verdict

    def all_at(height):
        found = result._coregistration
        return verdict(
            measured=True,
            point_heights=0 * found.point_heights + height,
            electrode_heights=0 * found.electrode_heights + height,
            coil_heights=0 * found.coil_heights + 0.02,
        )

    assert [all_at(height) for height in (0.002, -0.007, 0.015)] == ["good", "fair", "poor"]
    assert verdict(coil_heights=result._coregistration.coil_heights - 0.05) == "poor"
    bare = {"points": np.zeros((0, 3)), "point_heights": np.zeros(0), "coil_heights": np.ones(1)}
    assert verdict(**bare, measured=False) == "not checked"


def test_an_outline_is_where_the_slice_cuts_the_region():
    root = np.random.default_rng(0).normal(0, 10, (3, 3))
    region = root @ root.T
    for view in VIEWS:
        reach = np.sqrt(region[view.depth, view.depth])
        points = np.full((49, 3), 0.6 * reach)
        points[:, view.shown] = cross_section(region, view, 0.6 * reach)
        np.testing.assert_allclose(np.vecdot(points, points @ np.linalg.inv(region)), 1)
        assert cross_section(region, view, -1.01 * reach) is None


def test_a_field_map_has_each_electrodes_value_at_its_place(result):
    (maps,) = (each for each in fields.field_maps(result, [20]) if each.unit == "µV")
    is_eeg = np.array(result.sensors.types) == "eeg"
    values = dict(zip(result.sensors.names, 1e6 * result.sensors.measured[:, 20], strict=True))
    image, largest = maps.images(200)[0, 0], 1e6 * np.abs(result.sensors.measured[is_eeg, 20]).max()
    columns, rows = (100 * (maps.sites.T + 1)).astype(int)
    np.testing.assert_allclose(image[rows, columns], maps.values[0, :, 0], atol=0.05 * largest)
    for name, direction in (("Fpz", [0, 1]), ("Iz", [0, -1])):
        assert maps.values[0, (maps.sites @ direction).argmax(), 0] == pytest.approx(values[name])
    leftmost = maps.values[0, maps.sites[:, 0].argmin(), 0]
    assert any(leftmost == pytest.approx(values[name]) for name in ("T7", "P9"))
