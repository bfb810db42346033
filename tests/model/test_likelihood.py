"""The compiled likelihood and prior against dense algebra and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from support import CENTER, LEFT, RIGHT, dipole, small_problem

import quietfield as qf
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.grey import expected
from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.base.arrays import transform, unit
from quietfield.head.error import HeadError
from quietfield.head.table import Table
from quietfield.model import prior as priors
from quietfield.model.likelihood import envelope
from quietfield.model.source import STRENGTH_STEP
from quietfield.model.splines import FLOOR, SplineModel, correlations
from quietfield.model.target import loaded
from quietfield.noise import temporal


def dense(y, covariance, paper=False):
    chi2, d = y @ np.linalg.solve(covariance, y), len(y)
    if paper:
        fit = -(d + 1) / 2 * np.log(1 + chi2 / d)
    else:  # the scale is 1 unless the data ask for more
        fit = (
            -(4 + d) / 2 * (np.log((4 + chi2) / (4 + d)) + 1 if chi2 > d else (4 + chi2) / (4 + d))
        )
    return fit - np.linalg.slogdet(covariance)[1] / 2


@pytest.mark.parametrize("tabulated", [False, True])
@pytest.mark.parametrize("level", [0, 17])
def test_on_modes_it_equals_the_dense_one(level, tabulated):
    problem = small_problem(16, size=100e-9, head_error=HeadError(0.2))[0]
    places = problem.grid[[40, 150]]
    if tabulated:
        axes, gain = problem.head.gain(problem.grid)
        table = Table.build(problem.grid, axes.mT @ gain, problem.head.mixing, 2)
        problem = replace(problem, head=table)
    model = qf.Bayes(max_sources=2)._pose(problem).model
    sources = np.array(
        [
            dipole(places[0], (0, 1, 1), strength=3, spread=2),
            dipole(places[1], course=2, spread=1),
        ]
    )
    assert model.fields == 2 + tabulated

    modes, terms = model.modes, model.target.terms
    variances, chances = model.variances.on_levels(True)
    blocks, courses = [np.diag(each) for each in variances[level]], model.courses(sources, level)
    for source in sources:
        axes, gain = model.field.at(source["position"])
        along = source["orientation"] @ axes[0].T @ gain[0]
        tangent = np.cross(source["position"] - CENTER, source["orientation"])[None]
        sideways = (
            np.eye(3) - np.outer(source["orientation"], source["orientation"])
            if tabulated
            else unit(tangent)
        )
        others = sideways @ axes[0].T @ gain[0]
        own, across = (
            np.atleast_2d(g).T @ np.atleast_2d(g) / np.sum(g**2 * terms.whitening.weights)
            for g in (along, others)
        )
        for j, block in enumerate(blocks):
            block += (
                STRENGTH_STEP ** (2 * source["strength"])
                * modes.variances[source["course"], j]
                * own
            )
            if modes.signal[j]:
                block += (
                    STRENGTH_STEP ** (2 * source["strength"])
                    * modes.across[source["spread"], j]
                    * across
                )
    y = model.observed.ravel()
    ours = loaded(model.target, sources, level)[1] - loaded(model.target, sources[:0], 0)[1]
    theirs = dense(y, block_diag(*blocks)) - dense(y, np.diag(variances[0].ravel()))
    assert ours == pytest.approx(theirs + chances[level] - chances[0], rel=1e-6)
    assert courses.left == pytest.approx(y @ np.linalg.solve(block_diag(*blocks), y), rel=1e-6)


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("lags", [1, 34])
def test_on_splines_it_equals_the_dense_one(lags, paper):
    problem = small_problem(32, size=60e-9)[0]
    poles = np.linspace(0.2, 0.8, lags)[:, None] ** np.arange(32)
    noise = replace(problem.noise, temporal=poles)
    posed = qf.Bayes(max_sources=0)._pose(problem).model
    model = SplineModel.of(posed.geometry, noise, problem.data, posed.prior, paper)
    sources = np.array(
        [
            dipole(LEFT, (0, 1, 1), start=1, stop=6, course=2, strength=3),
            dipole(RIGHT, (1, 1, 0), stop=20, strength=2),
        ]
    )
    project = np.linalg.pinv(model.basis)
    blocks = [project @ (t + FLOOR * np.eye(32)) @ project.T for t in temporal.dense(poles)]
    covariance = block_diag(*blocks * (34 // lags))
    patterns = problem.field.patterns(sources["position"], sources["orientation"])
    patterns /= np.sqrt(patterns**2 @ model.target.terms.whitening.weights)[:, None]
    signal = 0
    for g, (start, stop, shape, strength) in zip(
        patterns, sources[["start", "stop", "course", "strength"]].tolist(), strict=True
    ):
        fade = np.array([envelope(start, stop, 20, k) * (start <= k < stop) for k in range(20)])
        course = STRENGTH_STEP ** (2 * strength) * np.outer(fade, fade) * correlations(20)[shape]
        signal = signal + np.kron(np.outer(g, g), course)
    y = (problem.whitened @ project.T).ravel()
    ours = loaded(model.target, sources, 0)[1] - loaded(model.target, sources[:0], 0)[1]
    theirs = dense(y, covariance + signal, paper) - dense(y, covariance, paper)
    assert ours == pytest.approx(theirs, rel=1e-9)


def test_anatomy_expects_cortex_most_and_nuclei_less_and_rules_nothing_out():
    anatomy = expected(Frames(np.linalg.inv(MNI305_TO_152)))
    heschl, thalamus, outside = np.array([[47, -18, 8], [10, -18, 8], [80, 60, 80]]) / 1e3
    cells = np.rint(transform(anatomy.to_cell, np.array([heschl, thalamus, outside]))).astype(int)
    cortex, deep, none = anatomy.density[*cells.T]
    assert anatomy.density.sum() * 0.004**3 == pytest.approx(1, abs=0.01)
    assert cortex > 5 * deep > 100 * none and anatomy.prior.min() > 0


def test_a_mirror_source_has_the_stated_odds_against_none():
    """Over all that it may be, its density integrates to 1, far from the midline."""
    rng, one = np.random.default_rng(0), dipole((0.06, 0.01, 0.02), (1, 2, 0))
    prior = priors.Prior(0, 2, 0.0, 0.0, 0.0, True, None, None, priors.mirror_of(None), np.ones(4))
    side, span, values = 0.05, 3.0, []
    course = np.array([300.0, 100])
    for _ in range(12_000):
        place = one["position"] * [-1, 1, 1] + rng.uniform(-side / 2, side / 2, 3)
        both = np.rec.array(np.array([one, dipole(place, rng.normal(size=3))]))
        ratio = np.exp(rng.uniform(-span / 2, span / 2))
        values.append(priors._log_likeness(prior, *both, course, -ratio * course))
    share = side**3 / priors.BRAIN * span / (priors.STRENGTHS * np.log(STRENGTH_STEP))
    assert np.mean(np.exp(values)) * share == pytest.approx(1, abs=0.1)


def test_a_weak_side_or_one_with_another_time_course_is_no_mirror_source():
    prior = priors.Prior(0, 2, 0.0, 0.0, 0.0, True, None, None, priors.mirror_of(None), np.ones(4))
    both = np.rec.array(np.array([dipole((0.05, 0, 0)), dipole((-0.05, 0, 0))]))
    alike, weak, unlike = (
        priors._log_likeness(prior, *both, np.array([30.0, 0]), np.array(other))
        for other in ([24.0, 0], [9.0, 0], [9.0, 29])
    )
    assert alike > 5 and weak < -5 and unlike < -5
