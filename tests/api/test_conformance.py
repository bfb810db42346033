"""What holds for every method."""

import pickle
from functools import cache

import mne
import numpy as np
import pytest
import support
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import (
    CENTER,
    LEFT,
    evoked,
    make_info,
    mne_forward,
    noise,
    noise_raw,
    off,
    pulse,
    tangent,
    warned,
)

import quietfield as qf
from quietfield.methods.registry import METHODS as REGISTERED

METHODS = (*support.METHODS, "champagne", "dics")
every_method = pytest.mark.parametrize("method", METHODS)
few = settings(max_examples=2, phases=[Phase.generate])
seeds = st.integers(1, 1000)


def recording(method, info=None, level=0.2, **options):
    """An average; for dics, trials of the same response with either sign."""
    if method != "dics":
        return evoked(info, level=level, **options)
    clean = evoked(info, level=0, **options)
    trials = np.resize([1, -1], (40, 1, 1)) * clean.data
    trials += level * noise(clean.info, (40, len(clean.times)))
    return mne.EpochsArray(trials, clean.info, tmin=clean.tmin)


def locate(data, method, **options):
    return support.locate(data, qf.Dics(band=(5, 20)) if method == "dics" else method, **options)


def test_the_suite_covers_every_method():
    assert set(METHODS) == set(REGISTERED)


@every_method
def test_50_nam_at_10_hz_comes_back_and_is_saved_whole(method, tmp_path):
    data = recording(method, level=0.02)
    before = pickle.dumps((data.get_data(), data.info["bads"], data.info["projs"]))
    result = locate(data, method)
    (source,) = result.sources
    assert pickle.dumps((data.get_data(), data.info["bads"], data.info["projs"])) == before
    assert off(result) < 0.2 and source.orientation @ tangent(LEFT) > 0.999 and result.gof > 0.99
    expected = 50e-9 * pulse()[100:]
    if method == "dics":  # a rhythm has an amplitude, and no course; the tapers weigh the middle
        assert source.amplitude == pytest.approx(np.sqrt(2 * np.mean(expected**2)), rel=0.25)
    else:
        np.testing.assert_allclose(source.moment, expected, atol=1e-9)

    result.save(tmp_path / "one", report=False)
    back = qf.read_result(tmp_path / "one")
    back.save(tmp_path / "two", report=False)
    assert np.array_equal(back.sources[0].moment, source.moment) and back.run == result.run
    assert (tmp_path / "one" / "sources.tsv").read_text() == (
        tmp_path / "two" / "sources.tsv"
    ).read_text()
    assert np.linalg.norm(back.to_dipoles()[0].pos[20] - LEFT) < 3e-4
    if back.map is not None:
        estimate = back.to_stc()
        peak = back.to_source_space()[0]["rr"][estimate.get_peak()[0]]
        assert np.linalg.norm(peak - LEFT) < 0.012


@every_method
def test_noise_alone_gives_no_source(method):
    assert (
        locate(
            recording(method, points=()), method, n_sources=None, noise=noise_raw(make_info())
        ).sources
        == []
    )
    assert locate(recording(method), method, n_sources=0).sources == []


@every_method
@pytest.mark.parametrize(
    "model",
    ["white", "diagonal", "spatial", "toeplitz", "kronecker", "multi-pair", "multi-toeplitz"],
)
def test_every_noise_model_serves(method, model):
    info = make_info(every=3)
    options = REGISTERED[method](calibrate=False) if method in ("bayes", "dipole-fit") else method
    result = locate(
        recording(method, info), options, noise=noise_raw(info), noise_model=model, spacing=0.015
    )
    assert off(result) < 2
    assert warned(result, "noise_temporal_unused") == (
        model not in ("white", "diagonal", "spatial") and options == method != "dics"
    )


@every_method
@few
@given(seed=seeds)
def test_channel_order_changes_nothing(method, seed):
    data, rng = recording(method), np.random.default_rng(seed)
    cov = mne.compute_raw_covariance(noise_raw(data.info))
    shuffled = data.copy().reorder_channels(list(rng.permutation(data.ch_names)))
    other = mne.pick_channels_cov(cov, list(rng.permutation(data.ch_names)), ordered=True)
    assert off(locate(shuffled, method, noise=other), locate(data, method, noise=cov)) < 1e-6


@cache
def all_types():
    info = make_info(("mag", "grad", "eeg"), every=4)
    return info, mne_forward(info)


@every_method
@few
@given(exponent=st.floats(1, 6), sign=st.sampled_from([-1, 1]))
def test_the_scale_of_a_sensor_type_changes_nothing(method, exponent, sign):
    info, solution = all_types()
    data = recording(method, info)
    results = []
    for factor in (1, 10 ** (sign * exponent)):
        scale = np.where(np.array(data.get_channel_types()) == "grad", factor, 1)[:, None]
        head = qf.LeadField(
            scale * solution["sol"]["data"], solution["source_rr"], solution["sol"]["row_names"]
        )
        results.append(
            locate(
                data.copy().apply_function(lambda values, factor=factor: factor * values, "grad"),
                method,
                head=head,
                channels=["meg", "eeg"],
            )
        )
    assert off(*results) < 0.1
    assert results[0].sources[0].amplitude == pytest.approx(
        results[1].sources[0].amplitude, rel=0.01
    )


@every_method
@few
@given(reference=st.sampled_from([["Cz"], ["P9", "P10"], ["Oz"]]))
def test_the_eeg_reference_changes_nothing(method, reference):
    data = recording(method, make_info(("eeg",)))
    assert (
        off(
            locate(data.copy().set_eeg_reference(reference), method),
            locate(data.set_eeg_reference(projection=True), method),
        )
        < 0.1
    )


@every_method
@few
@given(seed=seeds)
def test_a_rigid_motion_of_head_and_sensors_changes_nothing(method, seed):
    data, rng = recording(method, level=0.05), np.random.default_rng(seed)
    motion = mne.transforms.translation(*rng.uniform(-0.02, 0.02, 3)) @ mne.transforms.rotation(
        *rng.uniform(-1, 1, 3)
    )
    moved = data.copy()
    moved.info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", motion @ data.info["dev_head_t"]["trans"]
    )
    there = locate(
        moved, method, head=mne.make_sphere_model(mne.transforms.apply_trans(motion, CENTER), 0.09)
    )
    assert off(there, mne.transforms.apply_trans(motion, locate(data, method).positions())) < 0.1


@every_method
def test_a_window_of_one_sample_works_or_says_why_not(method):
    if reason := {"ufo-music": "hundreds of samples", "dics": "too short"}.get(method):
        with pytest.raises(qf.InputError, match=reason):
            locate(recording(method), method, window=(0.08, 0.08))
    else:
        assert off(locate(evoked(), method, window=(0.08, 0.08))) < 2


@every_method
def test_too_many_sources_are_refused_with_the_maximum(method):
    with pytest.raises(qf.InputError, match=r"the maximum is \d+"):
        locate(recording(method), method, n_sources=200)


@pytest.mark.parametrize("method", ["champagne", "dics"])
@pytest.mark.parametrize("head", ["template", "scattered", "fixed"])
def test_other_heads_serve(method, head):
    data, within = recording(method, make_info(("eeg",))), 20
    if head != "template":
        points = np.vstack([LEFT, CENTER + np.random.default_rng(0).uniform(-0.04, 0.04, (300, 3))])
        solution, within = mne_forward(data.info, points), 1e-3
        head = mne.convert_forward_solution(solution, force_fixed=head == "fixed", use_cps=False)
    assert off(locate(data, method, head=head)) < within
