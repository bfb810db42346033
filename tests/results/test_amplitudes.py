"""Areas' courses that can be pooled, and the table of trials."""

import csv
import warnings
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_1samp
from support import (
    LEFT,
    RIGHT,
    TIMES,
    command,
    locate,
    make_info,
    noise,
    pattern,
    pulse,
    raw_with_events,
    warns,
    with_code,
)  # fmt: skip

import quietfield as qf

INFO = make_info(every=2)
PEAK = (0.08, 0.08)


def trials(sizes, seed=0, level=0.5):
    """`sizes` (trials, 2) are the moments at LEFT and RIGHT, in nAm. Events take turns."""
    fields = 1e-9 * np.asarray(sizes) @ [pattern(INFO, LEFT), pattern(INFO, RIGHT)]
    data = fields[..., None] * pulse() + level * noise(INFO, (len(sizes), len(TIMES)), seed) + 1e-12
    events = np.c_[500 * np.arange(len(sizes)), np.zeros(len(sizes)), 1 + np.arange(len(sizes)) % 2]
    metadata = pd.DataFrame({"rt": np.arange(len(sizes)) / 10, "trial": "theirs"})
    return mne.EpochsArray(
        data, INFO, events.astype(int), TIMES[0], {"a": 1, "b": 2}, metadata=metadata
    )


@pytest.fixture(scope="module")
def epochs():
    return trials([[60, 30]] * 24)


@pytest.fixture(scope="module")
def fitted(epochs):
    return locate(epochs["a"], "dipole-fit", n_sources=2)


def said(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    return with_code([each.message for each in caught], "trials_were_fitted")


def test_one_conditions_dipoles_measure_another(fitted, tmp_path):
    sizes = np.random.default_rng(1).uniform(-80, 80, (10, 2))
    fitted.save(tmp_path / "out", report=False)
    windows = {"peak": PEAK, "before": (-0.2, -0.1)}
    table = pd.DataFrame(qf.read_result(tmp_path / "out").amplitudes(trials(sizes, 1), windows))
    assert len(table) == 10 * 2 * 2 and set(table.metadata_trial) == {"theirs"}
    np.testing.assert_allclose(table.rt, table.trial / 10)
    peaks, before = (table[table.window == name] for name in windows)
    np.testing.assert_allclose(peaks.amplitude_nAm, sizes.ravel(), atol=5)
    assert before.amplitude_nAm.abs().max() < 2 and list(peaks.event[:4]) == list("aabb")


def test_a_result_that_cannot_be_cross_fitted_names_the_fitted_trials(fitted, epochs):
    old = replace(fitted, _dipole_fields=None)
    assert said(lambda: old.amplitudes(epochs, PEAK)) == [{"events": ["a"]}]
    assert not said(lambda: old.amplitudes(epochs["b"], PEAK))
    assert not said(lambda: fitted.amplitudes(epochs, PEAK))


def test_a_dipole_that_was_fitted_to_noise_has_no_amplitude_in_the_same_trials(tmp_path):
    """Read with the fitted dipole itself, these trials give a t of about 3 each time."""
    found = []
    for seed in range(12):
        epochs = trials(np.zeros((30, 2)), seed).crop(-0.1, 0.1)
        data = epochs.average() if seed % 2 else epochs
        result = locate(data, window=PEAK, noise=mne.make_ad_hoc_cov(INFO), spacing=0.02)
        if not seed:
            result.save(tmp_path / "out", report=False)
            result = qf.read_result(tmp_path / "out")
        with warns("trials_source_weak", sources=[1]):
            rows = result.amplitudes(epochs, PEAK)
        found.append(ttest_1samp([row["amplitude_nAm"] for row in rows], 0).statistic)
    assert abs(np.mean(found)) < 3 / np.sqrt(12) and np.std(found) < 1.6


def test_a_wild_trial_has_no_amplitude(fitted, epochs):
    spoilt = epochs.copy()
    spoilt.get_data(copy=False)[3, 5] += 1e-10 * pulse()
    table = pd.DataFrame(fitted.amplitudes(spoilt, PEAK))
    assert set(table.trial[table.left_out]) == set(table.trial[table.amplitude_nAm.isna()]) == {3}
    np.testing.assert_allclose(table.amplitude_nAm[~table.left_out], [60, 30] * 23, atol=6)


def test_weights_fixed_by_anatomy_do_not_follow_the_datas_sign(epochs):
    opposite, found = trials([[-60, 10]] * 24, seed=2), []
    for data in (epochs, opposite):
        result = locate(
            data, qf.MinimumNorm(kind="current", snr=3), noise=mne.make_ad_hoc_cov(INFO)
        )
        found.append(result.area_time_courses(epochs))
    np.testing.assert_allclose(found[0].get_data(), found[1].get_data(), atol=1e-18)
    name = found[0].ch_names[0]
    rows = result.amplitudes(epochs, PEAK, [name])
    course = 1e9 * found[0].get_data(name)[:, 0]
    expected = course[:, np.abs(TIMES - 0.08).argmin()] - course[:, TIMES < 0].mean(axis=1)
    np.testing.assert_allclose([row["amplitude_nAm"] for row in rows], expected, atol=1e-3)
    with pytest.raises(qf.InputError, match="left precentral gyrus"):
        result.amplitudes(epochs, PEAK, ["left precentral"])


def test_orthogonal_courses_are_uncorrelated_and_near_their_own(epochs):
    result = locate(epochs, "lcmv")
    names = result.area_time_courses(epochs).ch_names[:24:4]
    plain, own = (
        np.hstack(
            result.area_time_courses(epochs, "anatomy", areas=names, orthogonalize=o).get_data()
        )
        for o in (False, True)
    )
    np.testing.assert_allclose(np.corrcoef(own), np.eye(6), atol=1e-8)
    assert np.diag(np.corrcoef(plain, own), 6).min() > 0.5
    with pytest.raises(qf.InputError, match="rank"):
        result.area_time_courses(epochs, "anatomy", orthogonalize=True)


@pytest.mark.parametrize("kind", ["epochs", "raw"])
def test_the_command_writes_the_table(kind, epochs, tmp_path):
    path, more = tmp_path / "a-epo.fif", ["--event", "a", "--minus", "b"]
    if kind == "raw":
        path, more = tmp_path / "a_raw.fif", ["--event", "spike"]
    (raw_with_events(INFO, 24) if kind == "raw" else trials([[50, 0], [0, 0]] * 12)).save(path)
    outcome = command(
        "localize", path, *more, "--window", "76ms", "84ms", "--method", "dipole-fit",
        "--origin-mm", 0, 0, 40, "--trial-table", "--no-report", "--out", tmp_path / "out",
    )  # fmt: skip
    assert outcome.exit_code == 0
    with (tmp_path / "out" / "trials.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    expected = [49, 0] * 12 if kind == "epochs" else [49] * 24
    np.testing.assert_allclose([float(row["amplitude_nAm"]) for row in rows], expected, atol=6)
