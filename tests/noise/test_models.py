import mne
import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from scipy.signal import lfilter
from support import evoked, locate, make_info, noise_raw, off, raw_with_events, real, warned

import quietfield as qf
from quietfield.core.reuse import forget
from quietfield.noise import temporal, validation
from quietfield.noise.model import without
from quietfield.noise.rank import Subspace
from quietfield.noise.spatial import Shrinkage, any_whitener, components, spatial
from quietfield.noise.toeplitz import toeplitz as estimate_toeplitz

MODELS = ("white", "diagonal", "spatial", "toeplitz", "kronecker", "multi-pair", "multi-toeplitz")
SIZE, LENGTH = 6, 8


def coloured(n_times, seed=0, size=SIZE):
    """Components with spectra of their own, mixed."""
    white = np.random.default_rng(seed).standard_normal((size, n_times))
    sources = [
        lfilter([1 + k], [1, -pole], row)
        for k, (pole, row) in enumerate(zip(np.linspace(-0.3, 0.9, size), white, strict=True))
    ]
    return 1e-13 * np.random.default_rng(9).standard_normal((size, size)) @ sources


def as_raw(data):
    return mne.io.RawArray(
        data, mne.create_info([f"M{n:02}" for n in range(len(data))], 100.0, "mag")
    )


def dense(model, n_times=LENGTH):
    """The covariance of a window, flattened channel by channel."""
    blocks = [np.eye(n_times)] if model.temporal is None else list(temporal.dense(model.temporal))
    mixing = np.kron(np.linalg.inv(model.whitener), np.eye(n_times))
    return mixing @ block_diag(*blocks * (model.rank // len(blocks))) @ mixing.T


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return qf.fit_noise(as_raw(coloured(4000)), request.param, LENGTH)


def test_quadratic_form_and_determinant_equal_the_dense_ones(model):
    window, matrix = coloured(LENGTH, seed=1), dense(model)
    assert model.quadratic_form(window) == pytest.approx(
        window.ravel() @ np.linalg.solve(matrix, window.ravel()), rel=1e-9
    )
    assert model.log_determinant(LENGTH) == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-9)


def test_samples_have_the_models_covariance_and_give_it_back(model):
    samples, root = model.sample(20_000, LENGTH), np.linalg.inv(np.linalg.cholesky(dense(model)))
    assert (
        np.abs(
            root @ np.cov(samples.reshape(len(samples), -1).T) @ root.T - np.eye(len(root))
        ).max()
        < 0.05
    )

    # A stationary stretch of the model: its autocorrelation, continued as an autoregression.
    long = (
        coloured(40_000, seed=2) if model.temporal is not None else np.hstack(list(samples[:5000]))
    )
    again = qf.fit_noise(as_raw(long), model.name, LENGTH)
    assert abs(again.log_likelihood(samples) - model.log_likelihood(samples)) < 0.02


def test_a_saved_model_is_the_same(model, tmp_path):
    model.save(tmp_path / "noise.npz")
    back, other = qf.read_noise(tmp_path / "noise.npz"), as_raw(coloured(800, seed=3))
    assert (back.score(other), back.whiteness(), back.origin) == (
        model.score(other),
        model.whiteness(),
        model.origin,
    )
    with pytest.raises(qf.InputError, match="already exists"):
        model.save(tmp_path / "noise.npz")


def test_toeplitz_is_eqs_7_to_10():
    data = coloured(50)
    centred = data - data.mean(axis=1, keepdims=True)
    lags = [
        np.mean([sum(x[m] * x[m + p] for m in range(50 - p)) / sum(x**2) for x in centred])
        for p in range(LENGTH)
    ]
    expected = np.kron(np.diag([sum(x**2) / 50 for x in centred]), toeplitz(lags))
    space = Subspace(np.full(SIZE, 1e13), np.eye(SIZE), np.array(["mag"] * SIZE))
    np.testing.assert_allclose(
        dense(estimate_toeplitz([centred], space, LENGTH, Shrinkage())),
        expected,
        rtol=1e-9,
        atol=1e-40,
    )
    fitted = qf.fit_noise(as_raw(data), "toeplitz", LENGTH)
    floor = fitted.settings["floor"] * np.diag(np.diag(expected))
    np.testing.assert_allclose(dense(fitted), expected + floor, rtol=1e-9, atol=1e-40)


def test_dropping_a_channel_gives_the_marginal():
    model = qf.fit_noise(as_raw(coloured(4000)), "kronecker", LENGTH)
    fewer = without(model, np.zeros((SIZE, 0)), np.arange(1, SIZE))
    np.testing.assert_allclose(
        dense(fewer) * 1e26, dense(model)[LENGTH:, LENGTH:] * 1e26, atol=1e-8
    )


def test_auto_takes_what_the_noise_is():
    assert qf.fit_noise(as_raw(coloured(4000)), "auto", LENGTH).name == "multi-toeplitz"
    assert qf.fit_noise(as_raw(coloured(4000))).name == "spatial"
    white = qf.fit_noise(noise_raw(make_info()), "auto", 20)
    assert max(white.scores.values()) - white.scores["white"] < 0.002


@pytest.mark.parametrize("name", MODELS[2:])
def test_blinks_jumps_and_bad_spans_do_not_wreck_the_estimate(name):
    clean, test = coloured(6000), as_raw(coloured(3000, seed=1))
    dirty = clean.copy()
    dirty[:3, 1000:1030] += 2e-10 * np.hanning(30)
    dirty[4, 2500:] += 1e-9
    dirty[:, 5000:5100] = np.nan
    raw = as_raw(dirty).set_annotations(mne.Annotations(50.0, 1.0, "BAD_gap"))
    assert (
        abs(
            qf.fit_noise(raw, name, LENGTH).score(test)
            - qf.fit_noise(as_raw(clean), name, LENGTH).score(test)
        )
        < 0.01
    )


@pytest.mark.parametrize("name", MODELS[3:])
def test_temporal_models_take_low_passed_epochs_of_mixed_types_and_low_rank(name):
    raw = noise_raw(make_info(("mag", "grad", "eeg"), every=8), 8000).filter(None, 40)
    raw.info["bads"] = ["Cz"]
    raw.interpolate_bads(origin=(0, 0, 0.04))
    epochs = mne.make_fixed_length_epochs(raw, 0.4, preload=True)
    model = qf.fit_noise(epochs[:60], name, 20, channels=["meg", "eeg"])
    assert model.rank == len(raw.ch_names) - 2
    assert (
        model.score(epochs[60:])
        > qf.fit_noise(epochs[:60], "spatial", 20, channels=["meg", "eeg"]).score(epochs[60:]) + 0.5
    )


@pytest.mark.parametrize("name", ["auto", "kronecker", "multi-pair"])
def test_epochs_no_longer_than_the_window_still_give_it_a_mean(name):
    epochs = mne.make_fixed_length_epochs(as_raw(coloured(8000)), 0.2, preload=True)
    unseen = coloured(4000, seed=1).reshape(SIZE, -1, 20).swapaxes(0, 1)
    model = qf.fit_noise(epochs.apply_baseline((None, None)), name, 20)
    assert 0.8 < model.quadratic_form(unseen).mean() / (SIZE * 20) < 1.25


def test_noise_that_is_streamed_gives_the_same_model(monkeypatch):
    raw, test = as_raw(coloured(30_000)), as_raw(coloured(3000, seed=1))
    whole = qf.fit_noise(raw, "multi-toeplitz", LENGTH)
    monkeypatch.setattr("quietfield.noise.samples.SURVEY_VALUES", 40_000)
    streamed = qf.fit_noise(raw, "multi-toeplitz", LENGTH)
    assert streamed.score(test) == pytest.approx(whole.score(test), abs=0.002)
    assert streamed.origin.n_samples == whole.origin.n_samples


def test_too_little_noise_says_how_much_and_what_would_work():
    with pytest.raises(
        qf.InputError, match=r"needs 25 windows of 50 samples.*has 2.*multi-toeplitz"
    ):
        locate(evoked(), noise_model="multi-pair")
    average = locate(evoked().crop(-0.1), "dipole-fit")
    assert average.run["noise_model"]["used"] != "space" and off(average) < 1
    raw = raw_with_events(make_info(), level=0.2)
    result = locate(mne.Epochs(raw, tmin=-0.1, tmax=0.2), "dipole-fit")
    assert (
        warned(result, "noise_model_falls_back")
        and result.run["noise_model"]["used"] == "space"
        and off(result) < 1
    )
    with pytest.raises(qf.InputError, match="n_times=50"):
        locate(evoked(), "dipole-fit", noise=qf.fit_noise(noise_raw(make_info()), "toeplitz", 20))


@pytest.mark.parametrize("lowpass", [None, 40])
@pytest.mark.parametrize("name", ["vectorview/audvis_raw.fif", "eeg/eeglab_data.set"])
def test_auto_on_real_noise(name, lowpass):
    raw = mne.io.read_raw(real(name), preload=True).filter(None, lowpass)
    first, second = raw.copy().crop(0, raw.times[-1] / 2), raw.copy().crop(raw.times[-1] / 2)
    auto = qf.fit_noise(first, "auto", 60)
    others = {
        name: qf.fit_noise(first, name, 60).score(second)
        for name in ("spatial", "kronecker", "multi-toeplitz")
    }
    assert auto.score(second) > max(max(others.values()) - 0.02, others["spatial"])
    assert 0.8 < auto.whiteness(second).chi2 < 1.25


def test_the_quick_whitener_is_the_spatial_one_but_for_a_rotation():
    matrix, shrinkage = np.cov(coloured(40)), Shrinkage(0.3, 1.2)
    space = Subspace(np.full(SIZE, 1e13), np.eye(SIZE), np.array(["mag"] * SIZE))
    quick = any_whitener(matrix, space, shrinkage)
    whole = spatial(*components(matrix, space), shrinkage).whitener
    turn = quick @ np.linalg.inv(whole)
    np.testing.assert_allclose(turn @ turn.T, np.eye(SIZE), atol=1e-8)


def test_a_model_that_is_dropped_early_would_not_have_won(monkeypatch):
    raw = as_raw(1e-13 * lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(30, 330))))
    raw.filter(None, 10, method="iir")
    raced = qf.fit_noise(raw, "auto", 20)
    monkeypatch.setattr(validation, "STAGES", (validation.FOLDS,))
    forget()
    whole = qf.fit_noise(raw, "auto", 20)
    assert raced.scores != whole.scores and raced.scores == pytest.approx(whole.scores, abs=0.1)
    np.testing.assert_array_equal(raced.whitener, whole.whitener)
