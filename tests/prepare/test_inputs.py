"""What real input does, and what it must get: rank, EEG, scale, vendors, geometry and requests."""

import mne
import numpy as np
import pytest
from support import (
    CENTER,
    LEFT,
    TIMES,
    command,
    evoked,
    locate,
    make_info,
    mne_forward,
    noise,
    noise_raw,
    off,
    pattern,
    pulse,
    raw_with_events,
    real,
    sphere,
    warned,
)

import quietfield as qf
from quietfield.prepare.recordings.recording import wrap

FIFF = mne.io.constants.FIFF


def remade(data, values):
    return mne.EvokedArray(values, data.info, data.tmin, nave=1)


def refused(match, *arguments, **options):
    with pytest.raises(qf.InputError, match=match):
        locate(*arguments, **options)


@pytest.fixture(scope="module")
def maxwell(tmp_path_factory):
    """Maxwell-filtered data and noise, saved in single precision with no trace in the header."""
    info, folder = make_info(("mag", "grad")), tmp_path_factory.mktemp("sss")
    raw = mne.io.RawArray(np.hstack([evoked(info).data, 0.2 * noise(info, (1000,), 1)]), info)
    filtered = mne.preprocessing.maxwell_filter(raw, origin=CENTER)
    mne.io.RawArray(filtered.get_data(), info).save(folder / "raw.fif", fmt="single")
    values = mne.io.read_raw(folder / "raw.fif").get_data()
    rank = mne.compute_rank(filtered, "info")["meg"]
    return (
        mne.EvokedArray(values[:, :150], info, TIMES[0]),
        mne.io.RawArray(values[:, 150:], info),
        rank,
    )


def test_maxwell_rank_is_found_and_shrinkage_does_not_refill_it(maxwell):
    data, background, rank = maxwell
    for given in (
        None,
        background,
        mne.compute_raw_covariance(background),
        qf.fit_noise(background, "spatial"),
    ):
        result = locate(data, noise=given)
        assert result.run["rank"] == rank and off(result) < 2
        assert not warned(result, "noise_other_rank") and not warned(
            result, "noise_model_other_rank"
        )
    whitened = qf.fit_noise(background, "spatial").whiten(
        background.copy().pick(sorted(background.ch_names)).get_data()
    )
    assert np.linalg.matrix_rank(whitened, 1e-3) == rank == len(whitened)


def test_an_unprocessed_empty_room_shares_only_the_datas_subspace(maxwell):
    data, _, rank = maxwell
    room = noise_raw(data.info)
    room.info["dev_head_t"] = None
    for given, code in ((room, "noise_other_rank"), (qf.fit_noise(room), "noise_model_other_rank")):
        result = locate(data, noise=given)
        assert warned(result, code, data_rank=rank)
        assert result.run["rank"] == rank and off(result) < 2
    refused("no head position", room, window=(1, 2), noise=(3, 7))


def test_removed_components_and_interpolated_channels_lower_the_rank():
    data = evoked(make_info(("eeg",)), level=0.05)
    gone = np.linalg.qr(np.random.default_rng(0).standard_normal((64, 5)))[0]
    gone = np.linalg.qr(gone - gone.mean(axis=0))[0]
    result = locate(remade(data, data.data - gone @ gone.T @ data.data))
    assert result.run["rank"] == 58 and off(result) < 0.2
    data.info["bads"] = ["C4", "O1"]
    result = locate(data.interpolate_bads(origin=CENTER))
    assert result.run["rank"] == 61 and off(result) < 0.5


def test_few_or_slow_samples_are_not_taken_for_a_low_rank():
    for data in (evoked().crop(-0.08), evoked().filter(None, 25)):
        result = locate(data)
        assert result.run["rank"] == 102 and off(result) < 1


@pytest.mark.parametrize("kind", ["mag", "eeg"])
@pytest.mark.parametrize("factor", [0, 1e6])
def test_a_flat_or_huge_channel_is_named_and_left_out(kind, factor):
    data = evoked(make_info((kind,)))
    name = data.ch_names[12]
    data.data[12] *= factor
    result = locate(data)
    assert warned(result, "channels_huge" if factor else "channels_flat", channels=[name])
    assert off(result, locate(data.drop_channels([name]))) < 1e-6


def test_projectors_applied_or_not_and_channels_dropped_afterwards():
    data = evoked(level=0.02)
    data.add_proj(
        mne.compute_proj_evoked(
            evoked(points=[np.array([-0.03, 0.03, 0.08])]), n_mag=1, n_grad=0, n_eeg=0
        )
    )
    applied = data.copy().apply_proj()
    assert off(locate(data)) < 0.1 and off(locate(applied), locate(data)) < 1e-3
    assert off(locate(applied.drop_channels(data.ch_names[5:25]))) < 0.1


@pytest.mark.parametrize("tabulated", [False, True])
def test_bipolar_channels_get_a_bipolar_lead_field(tabulated):
    data = evoked(make_info(("eeg",)), level=0.02)
    head = mne_forward(data.info, [LEFT, LEFT + 0.003, LEFT - 0.003]) if tabulated else sphere()
    result = locate(
        mne.set_bipolar_reference(data, data.ch_names[:-1], data.ch_names[1:]), head=head
    )
    assert result.run["rank"] == 63 and off(result) < 0.1


def test_labels_are_matched_to_the_montage_and_the_rest_listed():
    clean = evoked(make_info(("eeg",)))
    spelt = {
        "Fp1": "FP1",
        "Fp2": "Fp2.",
        "C3": "EEG C3-REF",
        "T7": "T3",
        "O1": "EOG left",
        "O2": "ECG",
        "Oz": "X9",
    }
    data = mne.EvokedArray(
        clean.data,
        mne.create_info([spelt.get(n, n) for n in clean.ch_names], 250, "eeg"),
        clean.tmin,
    )
    result = locate(data, montage=clean.get_montage())
    assert off(result, locate(clean.drop_channels(["O1", "O2", "Oz"]))) < 1e-3
    assert warned(result, "channels_not_eeg", channels=["ECG", "EOG left"])
    assert warned(result, "channels_without_position", channels=["X9"])
    guessed = locate(data, head=None)
    assert warned(guessed, "electrodes_standard") and off(guessed) < 25


def test_no_positions_is_one_error_that_names_the_option():
    data = evoked(make_info(("eeg",)))
    refused(
        r"E0, E1.*montage=",
        mne.EvokedArray(data.data, mne.create_info([f"E{n}" for n in range(64)], 250, "eeg"), -0.4),
    )


@pytest.mark.parametrize("nave", [1, 10, 100, "difference"])
def test_chi_squared_is_near_one_for_any_average(nave):
    info = make_info()

    def average(count, seed):
        return mne.EpochsArray(
            evoked(info, level=0).data * (seed == 0) + noise(info, (count, 150), seed),
            info,
            tmin=-0.4,
        )

    data = (
        mne.combine_evoked([average(10, 0).average(), average(30, 2).average()], [1, -1])
        if nave == "difference"
        else average(nave, 0).average()
    )
    background = noise_raw(info, 5000, level=1)
    for given in (
        None,
        background,
        mne.compute_raw_covariance(background),
        qf.fit_noise(background),
        average(7, 3).average(),
    ):
        assert 0.9 < locate(data, noise=given).chi2 < 1.1


def test_wrong_units_are_named():
    data = evoked(make_info(("eeg",)))
    assert warned(locate(remade(data, data.data * 1e6)), "channels_in_other_unit", kind="eeg")
    for channel in data.info["chs"]:
        channel["loc"][:3] *= 1e3
    refused("probably in mm", data)
    with pytest.raises(qf.InputError, match="probably in mm"):
        qf.LeadField(np.ones((1, 3)), [[50.0, 0, 60]], ["a"])


def test_offsets_go_and_a_missing_baseline_names_the_choices():
    data = evoked()
    assert off(locate(remade(data, data.data + 1e5 * noise(data.info, (1,)))), locate(data)) < 1e-3
    refused("1 usable sample", data.copy().crop(-0.004))
    refused("1 usable sample", data, baseline=(-0.1, -0.1))
    refused(r"noise=\(tmin, tmax\).*white", data.crop(0))
    assert off(locate(data, noise_model="white")) < 1


def test_noise_at_another_rate_or_band_is_brought_to_the_datas():
    data = evoked(level=0)
    slow = noise_raw(make_info(sfreq=500.0), 2000).filter(None, 30).resample(250)
    data = mne.EvokedArray(data.data + slow.get_data(start=300, stop=450), slow.info, -0.4)
    result = locate(data, noise=noise_raw(make_info(sfreq=500.0), 10_000, seed=2))
    assert warned(result, "noise_filtered") and warned(result, "noise_resampled")
    assert 0.8 < result.chi2 < 1.25
    refused("sampling rate", data, noise=qf.fit_noise(noise_raw(make_info(sfreq=500.0))))
    assert warned(locate(evoked(), noise=slow), "noise_band_narrower")


def test_ctf_grades_localize_and_a_mismatch_is_mended_or_refused():
    raw = mne.io.read_raw_ctf(real("ctf/testdata_ctf_short_discontinuous.ds"), preload=True).pick(
        ["mag", "ref_meg"]
    )
    head, times = mne.make_sphere_model(CENTER, None), raw.times - 1.7
    raw.apply_gradient_compensation(3)
    planted = mne.io.RawArray(
        raw.get_data() + 2e-6 * np.outer(pattern(raw.info, LEFT, head), pulse(times=times)),
        raw.info,
    )
    options = {"window": (1.7, 1.9), "head": head}
    ungraded = raw.copy().apply_gradient_compensation(0).crop(0, 1.6)
    result = locate(planted, noise=ungraded, **options)
    assert (
        off(result) < 1 and off(result, locate(planted, noise=raw.crop(0, 1.6), **options)) < 1e-3
    )
    assert set(result.sensors.types) == {"mag"} and len(result.sensors.names) == 273
    refused(
        "grade",
        planted,
        noise=(0, 1.6),
        window=(1.7, 1.9),
        head=mne_forward(ungraded.info, LEFT, head),
    )
    refused("grade", planted, noise=qf.fit_noise(ungraded), **options)


def test_an_unknown_coil_is_named():
    data = evoked()
    data.info["chs"][3]["coil_type"] = 9876
    refused(f"9876 on {data.ch_names[3]}", data)


@pytest.mark.parametrize(
    "coil", [FIFF.FIFFV_COIL_POINT_MAGNETOMETER, FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2]
)
def test_triaxial_opms_localize_through_field_correction(coil):
    sites = make_info(every=2)
    info = mne.create_info(
        [f"{name}{axis}" for name in sites["ch_names"] for axis in "xyz"], 250, "mag"
    )
    info["dev_head_t"] = sites["dev_head_t"]
    for index, channel in enumerate(info["chs"]):
        place = sites["chs"][index // 3]["loc"]
        channel.update(
            coil_type=coil, loc=np.concatenate([place[:3], np.roll(place[3:], 3 * (index % 3))])
        )
    data = evoked(info)
    uniform = np.array([c["loc"][9:] for c in info["chs"]]) @ np.random.default_rng(
        0
    ).standard_normal((3, 150))
    result = locate(
        remade(data, data.data + 1e-10 * uniform).add_proj(mne.preprocessing.compute_proj_hfc(info))
    )
    assert result.run["rank"] == 150 and off(result) < 0.5


@pytest.mark.parametrize("face", [False, True])
def test_few_head_points_give_a_sensible_sphere_and_a_warning(face):
    data = evoked()
    nose = np.random.default_rng(0).normal([0, 0.09, 0], 0.015, (40, 3)) if face else None
    data.set_montage(
        mne.channels.make_dig_montage(
            None, [0, 0.09, 0], [-0.08, 0, 0], [0.08, 0, 0], nose, coord_frame="head"
        )
    )
    result = locate(data, head=None)
    assert warned(result, "sphere_guessed", center_mm=pytest.approx([0, 0, 40], abs=0.5))
    assert off(result) < 1
    assert result.run["head_model"]["radius_mm"] == pytest.approx(90)


def test_a_sensor_inside_the_conductor_is_an_error():
    data = evoked()
    data.info["chs"][0]["loc"][:3] = (0, 0.05, 0)
    refused(f"inside the conductor: {data.ch_names[0]}", data)


def test_a_transform_serves_in_either_direction():
    trans = mne.transforms.Transform(
        "head",
        "mri",
        mne.transforms.rotation(0.1, 0, 0.2) @ mne.transforms.translation(0, 0.01, -0.04),
    )
    for given in (trans, mne.transforms.invert_transform(trans)):
        result = locate(evoked(), trans=given)
        np.testing.assert_allclose(
            result.positions("mri"),
            mne.transforms.apply_trans(trans, result.positions()),
            atol=1e-12,
        )
    refused("head and MRI", evoked(), trans=make_info()["dev_head_t"])


def test_other_bad_lists_give_the_common_subset():
    data, background = evoked(), noise_raw(make_info())
    names, solution = data.ch_names, mne_forward(data.info)
    common = locate(
        data.copy().pick(names[3:]), noise=background.copy().pick(names[3:]), head=solution
    )
    data.info["bads"], background.info["bads"] = names[:1], names[1:2]
    head = mne.pick_channels_forward(
        solution, [n for n in names[::-1] if n != names[2]], ordered=True
    )
    assert (
        off(
            locate(data, noise=background.rename_channels(lambda n: n.replace(" ", "")), head=head),
            common,
        )
        < 1e-6
    )


@pytest.mark.parametrize(
    ("window", "cause"),
    [((0.1, 0.5), "outside"), ((0.1, 0.05), "reversed"), ((70, 110), "looks like ms")],
)
def test_a_bad_window_shows_what_the_data_have(window, cause):
    refused(rf"(?=.*{cause})(?=.*-0.4 to 0.196 s)", evoked(), window=window)


def test_nan_names_its_channel():
    data = evoked()
    data.data[7, 120] = np.nan
    refused(data.ch_names[7], data)


def test_bad_spans_are_left_out_and_an_overlap_with_the_noise_is_said():
    data = evoked()
    values = np.hstack([0.2 * noise(data.info, (500,), 1), data.data])
    values[:, 610:615] = values[:, 200:230] = np.nan
    raw = mne.io.RawArray(values, data.info).set_annotations(
        mne.Annotations([0.8, 2.44], [0.12, 0.02], "bad")
    )
    result = locate(raw, window=(2.4, 2.596), noise=(0, 2.3))
    assert off(result) < 1 and len(result.times) == 45 and warned(result, "window_partly_bad")
    assert warned(locate(data, noise=(-0.4, 0.02)), "window_overlaps_noise")


def test_what_is_too_large_is_refused_at_once(tmp_path):
    refused(r"grid points: [\d,]+.*wider spacing", evoked(), spacing=1e-4)
    long = noise_raw(make_info(every=4), 250_000)
    refused("samples in the window: 250,000", long, window=(None, None))
    refused("samples for bayes", long, "bayes", window=(0, 20), noise=(30, 40))
    refused(
        r"\d GB.*Shorten", long, "minimum-norm", window=(0, 700), noise=(800, 810), spacing=0.005
    )
    evoked().save(tmp_path / "a-ave.fif")
    outcome = command(
        "localize",
        tmp_path / "a-ave.fif",
        "--window",
        "0s",
        "0.1s",
        "--spacing-mm",
        "0.1",
        "--out",
        tmp_path / "o",
    )
    assert outcome.exit_code == 2 and "wider spacing" in outcome.output


@pytest.mark.parametrize("band", [(1, 40), (0.7, None), (None, 31), (13, 110)])
def test_filtering_in_pieces_equals_mnes_filter(band):
    raw = raw_with_events(make_info(every=9))
    pieces = [
        wrap(raw, band).read(np.arange(12), start, start + 650)[0] for start in range(0, 2600, 650)
    ]
    np.testing.assert_allclose(np.hstack(pieces), raw.copy().filter(*band).get_data(), atol=1e-24)
