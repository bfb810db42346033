"""Each method against a slow, literal version of its paper's equations, and against MNE."""

import itertools
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.linalg import eigh
from support import (
    CENTER,
    LEFT,
    RIGHT,
    WINDOW,
    evoked,
    locate,
    make_info,
    mne_forward,
    noise,
    noise_raw,
    off,
    pattern,
    small_problem,
    warned,
)

import quietfield as qf
from quietfield.methods.subspace import cumulants

inv = np.linalg.inv


def test_music_is_eq_9():
    problem, cov, _, tangential = small_problem(n_sources=2)
    noise_vectors = eigh(problem.data @ problem.data.T, cov)[1][:, :-2]
    literal = [
        1 / eigh(g.T @ noise_vectors @ noise_vectors.T @ g, g.T @ inv(cov) @ g)[0][0]
        for g in tangential
    ]
    estimate = qf.Music().solve(problem)
    np.testing.assert_allclose(estimate.map.values, literal, rtol=1e-8)
    np.testing.assert_allclose(
        estimate.eigenvalues, eigh(problem.data @ problem.data.T / 40, cov)[0][::-1], rtol=1e-8
    )


@pytest.mark.parametrize("method", ["music", "rap-music", "trap-music"])
@pytest.mark.parametrize("count", [0, 1, 2])
def test_music_counts_sources_in_low_passed_noise(method, count):
    info = make_info()
    slow = noise_raw(info, 4000, level=1).filter(None, 30)
    data = evoked(info, (LEFT, RIGHT)[:count], level=0)
    data = mne.EvokedArray(data.data + slow.get_data(stop=150), slow.info, data.tmin)
    for given in (slow.copy().crop(1), mne.compute_raw_covariance(slow)):
        result = locate(data, method, n_sources=None, noise=given)
        assert len(result.sources) == count
        assert not count or off(result, [LEFT, RIGHT][:count]) < 3


def test_lcmv_is_eqs_23_to_27():
    problem, cov, gain, tangential = small_problem(400, n_sources=2)
    precision = inv(np.cov(problem.data))
    variance = np.array([np.trace(inv(h.T @ precision @ h)) for h in tangential])
    background = np.array([np.trace(inv(h.T @ inv(cov) @ h)) for h in tangential])
    for name, literal in (
        ("variance", variance),
        ("noise", background),
        ("activity-index", variance / background),
    ):
        estimate = qf.Lcmv(regularization=0, map=name).solve(problem)
        np.testing.assert_allclose(estimate.map.values, literal, rtol=1e-8)
    axes, rows = estimate.rule.at(problem.field, problem.grid)
    for h, own_axes, own in zip(gain, axes, rows @ problem.noise.whitener, strict=True):
        h = h @ own_axes.T
        np.testing.assert_allclose(own @ h, np.eye(2), atol=1e-8)
        np.testing.assert_allclose(
            own,
            inv(h.T @ precision @ h) @ h.T @ precision,
            rtol=1e-6,
            atol=1e-8 * np.abs(own).max(),
        )


def test_the_activity_index_of_noise_is_flat_in_depth():
    problem = small_problem(20_000, size=0, n_sources=0)[0]
    assert np.abs(qf.Lcmv().solve(problem).map.values - 1).max() < 0.06
    dome = qf.Lcmv(map="variance").solve(problem).map.values
    assert dome.max() > 30 * dome.min()


@pytest.mark.parametrize("db", [-5, 10, 25, 40])
def test_lcmv_finds_a_source_between_grid_points_at_any_snr(db):
    info = make_info()
    signal = np.outer(pattern(info, LEFT), np.random.default_rng(1).standard_normal(2000))
    background = noise(info, (2000,))
    scale = 10 ** (db / 20) * background.std() / signal.std()
    result = locate(
        mne.EvokedArray(scale * signal + background, info),
        "lcmv",
        window=(None, None),
        noise=noise_raw(info, level=1),
    )
    assert off(result) < 1
    assert result.sources[0].moment.std() == pytest.approx(scale, rel=0.1)


@pytest.fixture(scope="module")
def peers():
    """Data, a covariance and forward solutions that MNE and quietfield both take."""
    info = make_info(("mag", "grad"), every=4)
    data = mne.EvokedArray(
        noise(info, (600,)) + 2e-8 * np.outer(pattern(info, LEFT), np.sin(np.arange(600))), info
    )
    cov = mne.compute_raw_covariance(noise_raw(info, 3000, level=1))
    free = mne_forward(info, CENTER + np.random.default_rng(0).uniform(-0.04, 0.04, (150, 3)))
    fixed = mne.convert_forward_solution(free, force_fixed=True)
    return data, cov, {"free": free, "fixed": fixed}


def close(ours, theirs):
    return np.abs(ours - theirs).max() < 1e-6 * np.abs(theirs).max()


@pytest.mark.parametrize("norm", [None, "unit-noise-gain"])
@pytest.mark.parametrize("kind", ["free", "fixed"])
def test_lcmv_weights_equal_mnes(peers, kind, norm):
    data, cov, forwards = peers
    data_cov = mne.Covariance(np.cov(data.data), data.ch_names, [], [], 600)
    theirs = mne.beamformer.make_lcmv(
        data.info,
        forwards[kind],
        data_cov,
        0.05,
        cov,
        weight_norm=norm,
        reduce_rank=kind == "free",
        rank="full",
        depth=None,
    )
    method = qf.Lcmv(regularization=0.05, weights=norm or "unit-gain")
    result = locate(data, method, window=(None, None), noise=cov, head=forwards[kind])
    ours = result.filters(forwards[kind]["source_rr"]).apply(data)
    if kind == "fixed":
        ours = np.einsum("pxt,px->pt", ours, forwards[kind]["source_nn"])
    assert close(ours.reshape(-1, 600), theirs["weights"] @ theirs["whitener"] @ data.data)


@pytest.mark.parametrize(
    ("kind", "theirs", "orientation"),
    [
        ("current", "MNE", "free"),
        ("current", "MNE", "fixed"),
        ("dspm", "dSPM", "free"),
        ("dspm", "dSPM", "fixed"),
        ("sloreta", "sLORETA", "fixed"),
        ("eloreta", "eLORETA", "free"),
        ("eloreta", "eLORETA", "fixed"),
    ],
)
def test_minimum_norm_equals_mnes(peers, kind, theirs, orientation):
    data, cov, forwards = peers
    fixed = orientation == "fixed"
    inverse = mne.minimum_norm.make_inverse_operator(
        data.info,
        forwards[orientation],
        cov,
        loose=1.0 - fixed,
        depth=None,
        fixed=fixed,
        rank="full",
    )
    settings = {"eps": 1e-10, "max_iter": 200, "force_equal": False}
    expected = np.abs(
        mne.minimum_norm.apply_inverse(data, inverse, 1 / 9, theirs, method_params=settings).data
    )
    result = locate(
        data,
        qf.MinimumNorm(kind=kind, snr=3),
        window=(None, None),
        noise=cov,
        head=forwards[orientation],
    )
    assert close(result.to_stc().data, expected)


@pytest.mark.parametrize("gamma", [0.0, 6e-3])
def test_minimum_norm_is_eqs_1_and_5(gamma):
    problem, cov, gain, _ = small_problem(3, n_sources=0)
    lead = np.hstack(list(gain))
    product = lead @ lead.T @ inv(cov)
    literal = (
        lead.T
        @ inv(cov)
        @ inv(product + gamma * np.linalg.eigvals(product).real.max() * np.eye(34))
        @ problem.data
    )
    assert close(qf.MinimumNorm(gamma=gamma).solve(problem).map.currents.reshape(-1, 3), literal)


def test_depth_weighting_is_a_prior_from_the_sensitivity():
    problem, cov, gain, _ = small_problem(3, n_sources=0)
    sensitivity = np.array([np.trace(g.T @ inv(cov) @ g) for g in gain])
    prior = np.repeat(np.maximum(sensitivity, sensitivity.max() / 100) ** -0.8, 3)
    lead = np.hstack(list(gain))
    product = lead * prior @ lead.T
    literal = (
        (lead * prior).T @ inv(product + np.trace(product @ inv(cov)) / 34 / 9 * cov) @ problem.data
    )
    assert close(
        qf.MinimumNorm(depth=0.8, snr=3).solve(problem).map.currents.reshape(-1, 3), literal
    )


def test_the_chi_squared_rule_meets_its_target():
    assert locate(evoked(level=1), "minimum-norm").chi2 == pytest.approx(1, abs=1e-6)


def test_the_chi_squared_rule_trusts_the_baseline_over_a_noise_that_is_too_weak():
    data = evoked(level=1)
    result = locate(data, "minimum-norm", noise=noise_raw(data.info, level=0.4))
    assert warned(result, "baseline_unlike_noise")
    assert result.chi2 == pytest.approx(1 / 0.4**2, rel=0.15) and off(result) < 10


@pytest.mark.parametrize(("kind", "depth"), [("sloreta", 0), ("sloreta", 0.8), ("eloreta", 0)])
def test_loreta_has_no_error_for_a_noiseless_source(kind, depth):
    problem, _, gain, _ = small_problem(1, n_sources=0)
    for point in range(0, len(gain), 23):
        clean = replace(problem, data=gain[point] @ [[1e-8], [2e-8], [-1e-8]])
        assert (
            np.argmax(qf.MinimumNorm(kind=kind, snr=3, depth=depth).solve(clean).map.values)
            == point
        )


def test_cumulant_matrices_equal_the_tensor():
    x = np.random.default_rng(0).laplace(size=(4, 300))
    x -= x.mean(axis=1, keepdims=True)
    r, tensor = x @ x.T / 300, np.zeros((4, 4, 4, 4))
    for i, j, k, m in itertools.product(range(4), repeat=4):
        tensor[i, j, k, m] = (
            np.mean(x[i] * x[j] * x[k] * x[m])
            - r[i, j] * r[k, m]
            - r[i, k] * r[j, m]
            - r[i, m] * r[j, k]
        )
    weights = np.arange(16.0).reshape(4, 4)
    np.testing.assert_allclose(
        cumulants.contracted(x, weights), np.tensordot(tensor, weights), atol=1e-9
    )
    slices = [
        tensor[:, :, k, m] * (1 if k == m else np.sqrt(2)) for k in range(4) for m in range(k, 4)
    ]
    np.testing.assert_allclose(
        cumulants.strongest_slices(x, 5),
        sorted(slices, key=lambda q: -np.sum(np.diag(q) ** 2))[:5],
        atol=1e-9,
    )


def test_cumulants_of_gaussian_noise_tend_to_zero():
    x = np.random.default_rng(0).standard_normal((4, 400_000))
    sizes = [np.abs(cumulants.contracted(x[:, :n], np.eye(4))).max() for n in (1000, 400_000)]
    assert sizes[1] < min(0.04, sizes[0] / 5)


def test_joint_diagonalisation_finds_common_axes():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((7, 7)))[0]
    found = cumulants.joint_diagonalize(axes * rng.standard_normal((5, 1, 7)) @ axes.T)[0]
    np.testing.assert_allclose(np.abs(found.T @ axes).max(axis=0), 1, atol=1e-9)


@pytest.mark.parametrize("variant", ["selected", "identity"])
def test_ufo_finds_what_white_music_misses_under_coloured_gaussian_noise(variant):
    info, rng, n_times = make_info(), np.random.default_rng(0), 20_000
    spikes = rng.standard_normal((2, n_times)) * (rng.random((2, n_times)) < 0.02) * 7
    others = CENTER + np.array(
        [[0, 0.055, 0.02], [0.01, -0.06, 0.02], [0.0, 0.0, 0.06], [0.05, 0.035, 0]]
    )
    fields = np.array([pattern(info, point) for point in (LEFT, RIGHT, *others)]).T
    courses = 1e-8 * np.vstack([spikes, 1.5 * rng.standard_normal((4, n_times))])
    data = mne.EvokedArray(fields @ courses + noise(info, (n_times,)), info)
    ufo = locate(data, qf.UfoMusic(cumulants=variant), window=(None, None), n_sources=None)
    assert len(ufo.sources) == 2 and off(ufo, [LEFT, RIGHT]) < 2
    assert (
        off(
            locate(data, "music", window=(None, None), n_sources=2, noise_model="white"),
            [LEFT, RIGHT],
        )
        > 20
    )


def test_moving_dipole_equals_mnes_fit_and_writes_a_dip_file(tmp_path):
    data = evoked(level=1)
    cov = mne.make_ad_hoc_cov(data.info)
    result = locate(
        data, qf.MovingDipole(min_gof=0.9), noise=cov, baseline=None, window=(0.072, 0.088)
    )
    theirs = mne.fit_dipole(
        data.copy().crop(0.072, 0.088),
        cov,
        mne.make_sphere_model(CENTER, 0.09),
        min_dist=0,
        tol=1e-6,
    )[0]
    result.save(tmp_path / "out", report=False)
    ours = mne.read_dipole(tmp_path / "out" / "dipoles.dip")
    np.testing.assert_allclose(ours.pos, theirs.pos, atol=2e-4)
    np.testing.assert_allclose(ours.gof, theirs.gof, atol=0.05)
    np.testing.assert_allclose(ours.amplitude, theirs.amplitude, rtol=0.01)
    whole = locate(data, qf.MovingDipole(min_gof=0.9), noise=cov).track
    assert 0 < whole.accepted.sum() < 50 and np.array_equal(whole.accepted, whole.gof >= 0.9)


def test_moving_dipoles_regions_hold_the_truth():
    data = evoked(level=1, courses=[1.0 * (np.arange(150) >= 100)])
    options = {"noise": mne.make_ad_hoc_cov(data.info), "baseline": None, "exact_head": True}
    track = locate(data, "moving-dipole", **options).track
    apart = track.positions - LEFT
    assert 2 < np.einsum("tx,txy,ty->t", apart, inv(track.covariances), apart).mean() < 4


def test_filters_give_the_same_on_raw_epochs_and_average():
    info = make_info()
    epochs = mne.EpochsArray(evoked(info, level=0).data + noise(info, (12, 150)), info, tmin=-0.4)
    for method in (
        "lcmv",
        qf.Lcmv(orientation="best"),
        qf.Lcmv(covariance="latency", latency=0.08),
        qf.MinimumNorm(kind="dspm"),
    ):
        result = locate(epochs, method, baseline=None)
        filters = result.filters()
        trials = filters.apply(epochs)
        assert trials.shape == (12, 1, 150)
        assert close(
            filters.apply(mne.io.RawArray(np.hstack(list(epochs.get_data())), info)),
            np.hstack(list(trials)),
        )
        assert close(filters.apply(epochs.average()), trials.mean(axis=0))
        assert np.corrcoef(trials.mean(axis=0)[0, 100:], result.sources[0].moment)[0, 1] > 0.97
    assert warned(qf.localize(epochs[:2], WINDOW, "lcmv", spacing=0.02), "covariance_few_samples")
