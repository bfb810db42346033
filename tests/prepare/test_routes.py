"""A check holds on every route, and what a file says of its own processing is used."""

import warnings

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import (
    CENTER,
    LEFT,
    RIGHT,
    SFREQ,
    evoked,
    locate,
    make_info,
    mne_forward,
    noise,
    noise_raw,
    off,
    pattern,
    pulse,
    real,
    sphere,
    warned,
    with_code,
)  # fmt: skip

import quietfield as qf
from quietfield.anatomy.spaces import from_head
from quietfield.prepare.recordings.recording import wrap

INFO = make_info(every=2)


@pytest.mark.parametrize("tmin", [-1.0, -0.2], ids=["whole", "cropped"])
def test_a_baseline_before_a_cue_is_kept(tmin):
    times = np.arange(-250, 50) / SFREQ
    waiting = (times > -0.6) & (times < 0)
    data = np.outer(pattern(INFO, LEFT), pulse(times=times)) + 3 * np.outer(
        pattern(INFO, RIGHT), waiting
    )
    average = mne.EvokedArray(50e-9 * data + 0.2 * noise(INFO, (300,)), INFO, -1.0)
    average.apply_baseline((-1.0, -0.7)).crop(tmin)
    assert off(locate(average, noise=None if tmin == -1 else noise_raw(INFO))) < 2


def turned(info, degrees):
    info, turn = info.copy(), Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    for channel in info["chs"]:
        channel["loc"][:] = (channel["loc"].reshape(4, 3) @ turn.T).ravel()
    return info


@pytest.mark.parametrize("kind", ["mag", "eeg"])
@pytest.mark.parametrize("degrees", [0, 10])
def test_conditions_with_sensors_in_other_places(kind, degrees):
    info = make_info((kind,), every=2)
    other = turned(info, degrees)
    contrast = locate(evoked(info), minus=evoked(other, [RIGHT], seed=1))
    runs = noise_raw(info), noise_raw(other, seed=2)
    rhythm = locate(runs[0], qf.Dics(band=(8, 12)), window=(None, None), noise=runs[1])
    for result in (contrast, rhythm):
        assert warned(result, "conditions_other_sensors", eeg=kind == "eeg") == bool(degrees)


@pytest.mark.parametrize("inverted", [False, True])
def test_an_inverted_transform_is_warned_of_with_a_bem_and_with_its_forward(inverted):
    average = mne.read_evokeds(real("vectorview/left-ear-55-trials-ave.fif"))[0]
    digitised = mne.io.read_info(real("vectorview/audvis_raw.fif")).get_montage()
    own = digitised.get_positions() | {"ch_pos": None}
    average.set_montage(mne.channels.make_dig_montage(**own))
    bem = mne.read_bem_solution(real("vectorview/one-layer-bem-sol.fif"))
    matrix = mne.read_trans(real("vectorview/audvis-trans.fif"))["trans"]
    trans = mne.transforms.Transform("head", "mri", np.linalg.inv(matrix) if inverted else matrix)
    space = mne.setup_volume_source_space(pos=20.0, bem=bem)
    for head in (bem, mne.make_forward_solution(average.info, trans, space, bem)):
        result = locate(average, window=(0.07, 0.11), head=head, trans=trans, spacing=0.02)
        assert warned(result, "brain_off_head_points") == inverted


def test_a_source_outside_the_scalp_is_warned_of():
    large, place = (
        mne.make_sphere_model(CENTER, 0.1, relative_radii=(0.97, 0.98, 0.99, 1)),
        np.array([0.095, 0, 0.04]),
    )
    data = 500e-9 * np.outer(
        pattern(INFO, place, mne.make_sphere_model(CENTER, None)), pulse()
    ) + 0.2 * noise(INFO, (150,))
    assert warned(locate(mne.EvokedArray(data, INFO, -0.4), head=large), "source_outside_head")
    assert not warned(locate(evoked(INFO)), "source_outside_head")


def test_mni152_of_that_template_itself_and_a_nifti_without_shear():
    where = real("subjects/ICBM2009cNolinAsym")
    result = locate(evoked(make_info(("eeg",))), subject=where.name, subjects_dir=where.parent)
    corners = 0.06 * np.vstack([np.eye(3), -np.eye(3)])
    onward = from_head(result.frames, "mni152") @ np.linalg.inv(result.frames.to_mri)
    moved = mne.transforms.apply_trans(onward, corners) - corners
    assert np.abs(1e3 * moved - [0.5, -17.5, 18.5]).max() < 2
    image = locate(evoked(INFO), "minimum-norm").to_nifti()
    square, code = image.get_qform(coded=True)
    assert code == 4 and np.abs(square - image.affine).max() < 3


@pytest.mark.parametrize("hertz", [8.3, 10, 11.7])
def test_a_rhythm_keeps_its_size_across_its_band(hertz):
    times, phases = np.arange(-250, 250) / SFREQ, np.random.default_rng(0).random((24, 1, 1))
    wave = np.sin(2 * np.pi * (hertz * times + phases)) * (times >= 0)
    data = 20e-9 * pattern(INFO, LEFT)[:, None] * wave + noise(INFO, (24, 500))
    result = locate(mne.EpochsArray(data, INFO, tmin=-1), qf.Dics(band=(8, 12)), window=(0, None))
    assert result.sources[0].amplitude == pytest.approx(20e-9, rel=0.15)


def test_a_band_that_was_filtered_away_is_refused():
    runs = [noise_raw(INFO, seed=seed).filter(None, 30) for seed in (0, 1)]
    with pytest.raises(qf.InputError, match="filtered"):
        locate(runs[0], qf.Dics(band=(60, 90)), window=(None, None), noise=runs[1])


@pytest.mark.parametrize("route", ["baseline", "recording", "contrast"])
def test_oversampled_data_are_fitted_at_a_lower_rate_and_given_back_whole(route):
    info, times = make_info(every=3, sfreq=2000.0), np.arange(-1200, 400) / 2000
    signal = 50e-9 * np.outer(pattern(info, LEFT), pulse(times=times))
    first, second = (
        mne.EpochsArray(own + noise(info, (10, 1600), seed), info, tmin=-0.6).filter(None, 40)
        for seed, own in enumerate((signal, 0))
    )
    options = {"recording": {"noise": second}, "contrast": {"minus": second}}.get(route, {})
    result = locate(first, "dipole-fit", window=(0.0305, 0.15), **options)
    assert result.run["settings"]["fitted_at_hz"] == 500 and off(result) < 2
    assert not warned(result, "noise_resampled")
    np.testing.assert_allclose(result.times, times[1261:1501], atol=1e-9)
    assert np.abs(result.sources[0].moment / 50e-9 - pulse(times=result.times)).max() < 0.1
    assert result.sensors.measured.shape[1] == len(result.to_dipoles()[0].times) == 240


@pytest.mark.parametrize("shift", [0.0, 0.011])
@pytest.mark.parametrize("route", ["bem", "forward", "subject"])
def test_a_transform_that_is_a_centimetre_off_is_named(route, shift, tmp_path):
    info = mne.io.read_info(real("vectorview/audvis_raw.fif"))
    info = mne.pick_info(info, mne.pick_types(info, meg="mag")[::3])
    data = mne.EvokedArray(1e-13 * np.random.default_rng(0).normal(size=(34, 200)), info, -0.2)
    to_mri = mne.read_trans(real("vectorview/audvis-trans.fif"))["trans"]
    trans = mne.transforms.Transform("head", "mri", to_mri @ mne.transforms.translation(shift))
    bem = mne.read_bem_solution(real("vectorview/one-layer-bem-sol.fif"))
    options = {"head": bem, "trans": trans}
    if route == "forward":
        space = mne.setup_volume_source_space(pos=12.0, bem=bem)
        options = {"head": mne.make_forward_solution(info, trans, space, sphere())}
    elif route == "subject":
        (tmp_path / "s" / "bem").mkdir(parents=True)
        (tmp_path / "s/bem/s-bem.fif").symlink_to(real("vectorview/three-layer-bem.fif"))
        (tmp_path / "s/mri").mkdir()
        for name in ("T1.mgz", "transforms"):
            (tmp_path / "s/mri" / name).symlink_to(real("subjects/ICBM2009cNolinAsym/mri") / name)
        options = {"trans": trans, "subject": "s", "subjects_dir": tmp_path}
    result = locate(data, window=(0, 0.1), spacing=0.02, **options)
    found = [each["shift_mm"][0] for each in with_code(result.diagnostics, "transform_shifted")]
    assert found == [pytest.approx(11, abs=2)] * bool(shift)


def test_a_forward_solution_that_was_never_coregistered_is_named():
    info = mne.io.read_info(real("vectorview/audvis_raw.fif"))
    info = mne.pick_info(info, mne.pick_types(info, meg="mag")[::3])
    data = mne.EvokedArray(1e-13 * np.random.default_rng(0).normal(size=(34, 200)), info, -0.2)
    bem = mne.read_bem_solution(real("vectorview/one-layer-bem-sol.fif"))
    space = mne.setup_volume_source_space(pos=12.0, bem=bem)
    conductor = mne.make_sphere_model(CENTER, None)
    brain, ball = mne.make_forward_solution(info, None, space, conductor), mne_forward(info)
    for head in (brain, ball):
        result = locate(data, window=(0, 0.1), head=head)
        assert any("transform" in text for text in result.warnings) == (head is brain)


@pytest.mark.parametrize("sunk", [0.0, 0.02])
def test_a_ctf_run_that_was_brought_to_another_position_has_not_moved(sunk):
    raw = mne.io.read_raw_ctf(real("ctf/testdata_ctf_short_discontinuous.ds")).crop(0, 0.1)
    coils = [name for name in raw.ch_names if name.startswith("HLC00")]
    raw.load_data().apply_function(lambda z: z - sunk, [name for name in coils if name[6] == "3"])
    goal = raw.info["dev_head_t"]["trans"][:3, 3] + [0.01, 0, 0.005]
    options = {"origin": CENTER, "ignore_ref": True, "bad_condition": "ignore", "int_order": 4}
    moved = mne.preprocessing.maxwell_filter(raw, destination=goal, regularize=None, **options)
    with warnings.catch_warnings(record=True, action="always") as said:
        wrap(moved)
    assert bool(with_code([each.message for each in said], "head_moved")) == bool(sunk)


def test_a_flat_electrode_is_not_both_kept_and_left_out():
    data = evoked(make_info(("eeg",)))
    data.set_eeg_reference(["T7"])
    dead = noise_raw(data.info)
    dead.apply_function(lambda values: 0 * values, ["T7"])
    kept, lost = locate(data), locate(data, noise=dead)
    assert warned(kept, "flat_reference_kept", channel="T7") and not warned(kept, "channels_flat")
    assert warned(lost, "channels_flat", channels=["T7"])
    assert not warned(lost, "flat_reference_kept")
