"""A head model or a forward solution that does not belong to the recording."""

from importlib.resources import files

import mne
import numpy as np
import pytest
from support import CENTER, evoked, locate, make_info, mne_bem, mne_forward, off, warned

from quietfield.head.surfaces import Surface, even_sphere


@pytest.mark.parametrize("kind", ["mag", "eeg"])
def test_a_forward_of_sensors_in_other_places_is_warned_of(kind):
    info = make_info((kind,), every=3)
    other = info.copy()
    for channel in other["chs"][:10]:
        channel["loc"][2] += 0.02
    diagnostics = [
        warned(
            locate(evoked(info), head=mne_forward(each, spacing=20.0)),
            "forward_other_sensors",
            count=10,
        )
        for each in (info, other)
    ]
    assert diagnostics == [False, True]


def test_electrodes_off_a_bems_scalp_are_warned_of():
    mesh = even_sphere(120)
    bem = mne_bem(*(Surface(mesh.vertices * r, mesh.triangles) for r in (0.075, 0.083, 0.09)))
    diagnostics = []
    for center in (CENTER, CENTER - [0, 0.02, 0.02]):
        trans = mne.transforms.Transform("head", "mri", mne.transforms.translation(*-center))
        result = locate(evoked(make_info(("eeg",))), head=bem, trans=trans, spacing=0.02)
        diagnostics.append(warned(result, "electrodes_off_scalp"))
    assert diagnostics == [False, True]


def test_a_stray_head_point_does_not_move_the_sphere():
    data = evoked()
    data.info["dig"][-1]["r"] = np.array([0, -0.3, 0.05])
    result = locate(data, head=None)
    assert warned(result, "stray_head_points") and off(result) < 0.5


def test_a_coil_that_only_mne_knows_serves(tmp_path):
    info = make_info(every=3)
    for channel in info["chs"]:
        channel["coil_type"] = 9999
    rows = "1 0 0 0 0 0 1\n-1 0 0 0.03 0 0 1\n"  # an axial gradiometer, so no point would do
    (tmp_path / "own.dat").write_text(
        "".join(f'2 9999 {n} 2 0.01 0.03 "own"\n{rows}' for n in range(3))
    )
    with mne.use_coil_def(tmp_path / "own.dat"):
        data = evoked(info, level=0.05)
        assert off(locate(data)) < 1


def test_the_transform_of_fsaverage_goes_by_name():
    result = locate(evoked(), trans="fsaverage")
    shipped = mne.read_trans(files("mne") / "data" / "fsaverage" / "fsaverage-trans.fif")
    np.testing.assert_allclose(result.frames.to_mri, shipped["trans"])
