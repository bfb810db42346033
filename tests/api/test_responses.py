"""Responses as labs prepare them: filtered, resampled, averaged, and with a short baseline."""

from functools import cache

import mne
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import (
    CENTER,
    LEFT,
    command,
    make_info,
    mne_forward,
    noise,
    off,
    pattern,
    real,
    sphere,
    warned,
)

import quietfield as qf

RATE = 1000.0


@cache
def _background(kind):
    info = make_info((kind,), every=2, sfreq=RATE)
    points = CENTER + np.random.default_rng(0).uniform(-0.042, 0.042, (150, 3))
    return info, mne_forward(info, points)["sol"]["data"]


def response(kind, seed, size=25e-9, place=LEFT):
    """1.6 s about time 0: a pulse at 100 ms, in the slow noise of many dipoles."""
    (info, gain), rng = _background(kind), np.random.default_rng(seed)
    times = np.arange(-800, 800) / RATE
    spectrum = np.fft.rfft(rng.standard_normal((gain.shape[1], len(times))))
    currents = np.fft.irfft(spectrum / np.sqrt(np.arange(spectrum.shape[1]) + 3.0))
    data = 1.5e-9 * gain @ currents + 0.3 * noise(info, times.shape, seed)
    data += size * np.outer(pattern(info, place), np.exp(-0.5 * ((times - 0.1) / 0.02) ** 2))
    return mne.EvokedArray(data, info, times[0])


def holds(source, place):
    apart = source.position - place
    return apart @ np.linalg.solve(source.covariance, apart) <= 7.815


def locate(average, window=(0.08, 0.12), method="dipole-fit", **options):
    return qf.localize(average, window, method, head=sphere(), spacing=0.01, **options)


@pytest.mark.parametrize("kind", ["mag", "eeg"])
@settings(max_examples=12, phases=[Phase.generate])
@given(
    low_pass=st.floats(20, 60) | st.none(),
    sfreq=st.sampled_from([128, 250, 512, 2000]),
    window=st.sampled_from([(0.08, 0.12), (0.1, 0.14), (0.05, 0.095), (0.0, 0.3)]),
    in_header=st.booleans(),
    with_covariance=st.booleans(),
)
def test_no_filter_rate_or_window_moves_a_source_out_of_its_region(
    kind, low_pass, sfreq, window, in_header, with_covariance
):
    average = response(kind, 0).filter(None, low_pass).resample(sfreq)
    if not in_header:
        average = mne.EvokedArray(average.data, make_info((kind,), 2, sfreq), average.tmin)
    options = {}
    if with_covariance:
        quiet = average.copy().crop(None, -0.02)
        options["noise"] = mne.Covariance(
            np.cov(quiet.data), average.ch_names, [], [], len(quiet.times)
        )
    result = locate(average.crop(-0.2, 0.5), window, **options)
    assert len(result.sources) == 1 and holds(result.sources[0], LEFT)
    assert result.sources[0].amplitude == pytest.approx(25e-9, rel=0.5)


def test_the_default_path_covers_its_sources_and_seldom_invents_one(monkeypatch):
    monkeypatch.setattr("quietfield.inference.summary.COURSE_SAMPLES", 2)  # slow, and not needed
    monkeypatch.setattr("quietfield.methods.dipoles.bayes.BEST_SAMPLES", 2)
    rng, hits, radii, alarms = np.random.default_rng(0), [], [], []
    for seed in range(24):
        outward = rng.standard_normal(3)
        place = CENTER + 0.06 * np.append(outward[:2], abs(outward[2])) / np.linalg.norm(outward)
        both = [response("mag", seed, size, place) for size in (12e-9, 0)]
        found, none = (
            qf.localize(each.filter(None, 30).resample(250).crop(-0.2, 0.3), (0.08, 0.12)).sources
            for each in both
        )
        hits.append(len(found) == 1 and holds(found[0], place))
        radii += [np.sqrt(7.815 * np.linalg.eigvalsh(each.covariance)[-1]) for each in found]
        alarms.append(bool(none))
    assert np.mean(hits) >= 0.8 and np.median(radii) < 0.02 and np.mean(alarms) <= 0.15


def test_other_averages_lend_their_baselines_whatever_their_number_of_trials(tmp_path):
    averages = [response("mag", seed).resample(250).crop(-0.2, 0.3) for seed in range(3)]
    averages[1].data *= 3
    for average, name in zip(averages, "abc", strict=True):
        average.comment = name
    alone, pooled = locate(averages[0]), locate(averages[0], noise=averages)
    assert [each.run["noise_model"]["samples"] for each in (alone, pooled)] == [50, 150]
    assert 0.5 < pooled.chi2 < 2 and off(pooled) < 5
    assert warned(alone, "not_calibrated") and not any("trials" in each for each in alone.warnings)
    mne.write_evokeds(tmp_path / "all-ave.fif", averages)
    words = "--condition a --window 80ms 120ms --method dipole-fit --prior uniform --no-report"
    assert not command(
        "localize", tmp_path / "all-ave.fif", *words.split(), "--out", tmp_path / "o"
    ).exit_code
    run = qf.read_result(tmp_path / "o").run
    assert run["noise_model"]["samples"] == 150 and run["settings"]["method"]["prior"] == "uniform"


@pytest.mark.parametrize("model", ["auto", "spatial", "kronecker", "multi-toeplitz"])
def test_a_contrast_of_lowered_rank_with_rounding_noise_works(model):
    lost = np.linalg.qr(np.random.default_rng(0).standard_normal((22, 3)))[0]
    pair = [response("eeg", seed, size) for seed, size in ((0, 40e-9), (1, 0))]
    for average in pair:
        average.pick(average.ch_names[::3]).filter(None, 20).resample(256).crop(
            -0.2, 0.79
        ).set_eeg_reference()
        average.data = np.round(average.data - lost @ (lost.T @ average.data), 10)
    result = locate(pair[0], minus=pair[1], noise_model=model)
    assert result.run["rank"] <= 19 and off(result) < 15 and not warned(result, "noise_other_rank")


def test_a_singular_matrix_is_named(monkeypatch):
    def singular(*_):
        return np.linalg.cholesky(np.zeros((2, 2)))

    monkeypatch.setattr("quietfield.noise.select.from_short", singular)
    with pytest.raises(qf.InputError, match="singular"):
        locate(response("mag", 0))


@pytest.mark.parametrize("method", ["bayes", "dipole-fit"])
@pytest.mark.parametrize("head", ["sphere", "template", "volume", "scattered", "fixed"])
def test_on_every_kind_of_head_regions_hold_and_grow_with_the_noise(head, method):
    info, times = make_info(("eeg",)), np.arange(-300, 40) / 250
    points = np.vstack([LEFT, LEFT + np.random.default_rng(0).uniform(-0.012, 0.012, (500, 3))])
    points = points[np.linalg.norm(points - CENTER, axis=1) < 0.075]
    kind, exact = head, head != "template"
    if head == "volume":
        head = mne_forward(info, spacing=8.0)
    elif head in ("scattered", "fixed"):
        head = mne.convert_forward_solution(mne_forward(info, points), force_fixed=head == "fixed")
    head = sphere() if kind == "sphere" else head
    signal = 20e-9 * np.outer(pattern(info, LEFT), np.exp(-0.5 * ((times - 0.08) / 0.02) ** 2))
    volumes = []
    for level in (0.3, 3):
        average = mne.EvokedArray(signal + level * noise(info, times.shape), info, times[0])
        options = {"head": head, "exact_head": exact, "n_sources": 1, "noise_model": "white"}
        (source,) = qf.localize(average, (0.04, 0.12), method, **options).sources
        volumes.append(np.linalg.det(source.noise_covariance) ** 0.5)
        assert holds(source, LEFT) or (not exact and np.linalg.norm(source.position - LEFT) < 0.02)
    assert volumes[1] > 3 * volumes[0]


def test_one_persons_n1_lies_in_both_auditory_cortices():
    average = mne.read_evokeds(real("groups/tones/sub-05-ave.fif"), "standard")
    places = 1e3 * qf.localize(average, (0.08, 0.12)).positions("mni152")
    for gyrus in ([-45, -20, 8], [47, -18, 8]):
        assert np.linalg.norm(places - gyrus, axis=1).min() < 30


def test_the_n20_is_in_the_hand_area_and_its_far_field_in_the_brainstem():
    average = mne.read_evokeds(real("sep/median-nerve-ave.fif"), 0)
    areas = [each[0][0] for each in qf.localize(average, (0.018, 0.022)).areas()]
    assert areas[0] == "brainstem" and areas[1] in (
        "left precentral gyrus",
        "left postcentral gyrus",
    )
