"""Each move leaves the posterior as it is: against exact enumeration, and against the prior."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from support import CENTER, LEFT, RIGHT, dipole, small_problem

import quietfield as qf
from quietfield.anatomy.grey import in_template
from quietfield.base.arrays import unit
from quietfield.head.error import HeadError
from quietfield.head.table import Table
from quietfield.inference.chain import Draws
from quietfield.inference.descent import Fit, scored
from quietfield.inference.guides import guides_for
from quietfield.inference.labels import flat, live
from quietfield.inference.moves import MOVES
from quietfield.inference.peaks import Peak
from quietfield.inference.sampler import Chains
from quietfield.model.prior import extent_chances
from quietfield.model.source import STRENGTHS
from quietfield.model.splines import SplineModel
from quietfield.model.target import near

# With each move that changes the count, the counts that it joins.
EXCHANGES = {"birth": (0, 1, 2), "jump": (1,), "split": (1, 2), "pair": (0, 2), "leap": (0, 1, 2)}
POINTS = np.array([LEFT, LEFT + np.array([0.0, 0.02, 0]), RIGHT])


def run(target, peaks, start, moves, counts, draws=6000):
    """Samples from these moves alone."""
    target = replace(target, prior=target.prior._replace(fewest=min(counts), most=max(counts)))
    shares = np.isin(MOVES, list(moves)) / len(moves)
    guides = replace(guides_for(target, peaks), shares=shares)
    found = flat(Chains(target, [start] * 4, seed=0).run(guides, np.ones(draws), 25))
    return found, found.sources[np.arange(found.sources.shape[1]) < found.counts[:, None]]


def on_points(size, **options):
    """Three points with one direction each, where all that counts can be listed."""
    problem = small_problem(2, size=size, courses=np.ones((2, 2)), **options)[0]
    axes, gain = problem.head.gain(POINTS)
    head = Table.build(POINTS, axes[:, 1:].mT @ gain[:, 1:], problem.head.mixing, 1)
    posed = qf.Bayes(max_sources=2, prior="uniform")._pose(replace(problem, head=head, grid=POINTS))
    target = posed.model.target
    choices = itertools.product(range(3), range(len(target.prior.peaks)), range(STRENGTHS))
    sources = [
        dipole(POINTS[n], axes[n, 1], course=shape, strength=strength, node=n)
        for n, shape, strength in choices
    ]
    cheap = target.prior._replace(first=-1.0, cost=-1.5)
    target, sources = replace(target, prior=cheap), np.array(sources)
    states = [list(each) for n in (0, 1, 2) for each in itertools.combinations(range(3), n)]
    fits = [scored(target, sources[1 :: len(sources) // 3][state], 0) for state in states]
    return target, [Peak.at(target, fit, np.eye(5 * len(fit)) / 2) for fit in fits], sources


@pytest.fixture(scope="module")
def enumerated():
    target, peaks, dipoles = on_points(0.6e-9)
    weights = {(): scored(target, dipoles[:0], 0).value}
    for count in (1, 2):
        sources = dipoles[np.array([*itertools.product(range(len(dipoles)), repeat=count)])]
        values = near(target, sources[0], 0, sources, np.zeros(len(sources), int))[0]
        nodes = np.sort(sources["node"])
        for state in np.unique(nodes, axis=0):
            own = logsumexp(values[(nodes == state).all(axis=1)]) - count * np.log(len(dipoles))
            weights[tuple(state.tolist())] = own
    return target, peaks, dipoles, weights


@pytest.mark.parametrize(("move", "counts"), [*EXCHANGES.items(), ("step", (2,))])
def test_a_move_matches_enumeration(enumerated, move, counts):
    target, peaks, dipoles, weights = enumerated
    start = Fit(dipoles[[1, -STRENGTHS + 1][: counts[0]]], 0, 0.0)
    draws = run(target, peaks, start, {move, "course", "step"}, counts)[0]
    seen = [
        tuple(sorted(r["node"][:n].tolist()))
        for r, n in zip(draws.sources, draws.counts, strict=True)
    ]
    weights = {state: value for state, value in weights.items() if len(state) in counts}
    chances = {state: np.exp(v - logsumexp([*weights.values()])) for state, v in weights.items()}
    assert sorted(chances.values())[-3] > 0.04  # several states matter
    for state, share in chances.items():
        assert seen.count(state) / len(seen) == pytest.approx(share, abs=0.02)


@pytest.fixture(scope="module")
def under_anatomy():
    """The default prior, with patches, a mirror pair and a site, on three points.

    Each combination of the discrete parameters is listed, with orientations drawn at random.
    Strengths above 9 are far too strong for the data, and are left out.
    """
    points = np.array([LEFT, LEFT + np.array([0.0, 0.03, 0]), LEFT * [-1, 1, 1] + 0.004])
    problem = small_problem(2, size=0.5e-9, points=points[::2], courses=np.ones((2, 2)))[0]
    axes, gain = problem.head.gain(points)
    head = Table.build(points, axes.mT @ gain, problem.head.mixing, 2)
    anatomy = in_template(
        np.array([[1, 0, 0, 0], [0, 1, 0, -0.02], [0, 0, 1, -0.04], [0, 0, 0, 1]])
    )
    site = qf.Site(points[1], "head", 0.05)
    problem = replace(problem, head=head, grid=points, anatomy=lambda: anatomy, sites=(site,))
    model = qf.Bayes(max_sources=2, prior="anatomy", model_error=0)._pose(problem).model
    prior = model.prior._replace(
        first=0.5, cost=0.5, log_pair_odds=0.0, log_extents=np.log(3 * extent_chances(3))
    )
    target = replace(model, geometry=model.geometry.with_patches(anatomy), prior=prior).target
    ranges = 3, 3, 2, len(prior.peaks), 10
    names, rng = ("node", "extent", "site", "course", "strength"), np.random.default_rng(0)
    options = np.tile(dipole(LEFT), np.prod(ranges))
    for name, values in zip(names, np.indices(ranges), strict=True):
        options[name] = values.ravel()
    options["position"] = points[options["node"]]
    listed = []
    for count in (1, 2):
        chosen = np.indices([len(options)] * count).reshape(count, -1).T
        sources = options[chosen]
        is_pair = traits(sources, np.ones(sources.shape, bool))[1] * ~np.ptp(
            sources["extent"], 1
        ).astype(bool)
        repeats = np.where(is_pair + (count == 1), 40, 1)  # their weights vary most
        sources = np.repeat(sources, repeats, axis=0)
        sources["orientation"] = unit(rng.standard_normal((*sources.shape, 3)))
        values = near(target, sources[0], 0, sources, np.zeros(len(sources), int))[0]
        values -= np.log(np.repeat(repeats, repeats))
        listed.append((sources, np.exp(values - values.max()), values.max() - np.log(len(chosen))))
    starts = [each[0][each[1].argmax()] for each in listed]
    faint = options[(options["strength"] == 1) & (options["course"] == 0) & (options["site"] == 0)]
    starts += [faint[[extent, 6 + extent]] for extent in range(3)]
    fits = [scored(target, each, 0) for each in starts]
    return target, [Peak.at(target, fit, np.eye(5 * len(fit))) for fit in fits], listed


def traits(sources, live):
    """Whether a sample has two sources, the mirror pair, wide sources, and the site's source."""
    free = live & (sources["site"] == 0)
    is_pair = (free & (sources["node"] == 0)).any(1) & (free & (sources["node"] == 2)).any(1)
    wide = (live & (sources["extent"] > 0)).sum(1) / live.sum(1)
    return np.array([live.sum(1) == 2, is_pair, wide, (live & ~free).any(1)], float)


@pytest.mark.parametrize("move", ["birth", "split", "leap"])
def test_a_move_matches_enumeration_under_the_default_prior(under_anatomy, move):
    target, peaks, listed = under_anatomy
    sums, top = 0, max(scale for _, _, scale in listed)
    for sources, weights, scale in listed:
        weights = weights * np.exp(scale - top) * (10 / STRENGTHS) ** sources.shape[1]
        sums += np.append(traits(sources, np.ones(sources.shape, bool)) @ weights, weights.sum())
    moves = {move, "course", "step", "extent"}
    draws = run(target, peaks, peaks[0].fit, moves, (0, 2), 20_000)[0]
    draws = Draws(*(each[(draws.counts == 1) | (draws.counts == 2)] for each in draws))
    exact = sums[:-1] / sums[-1]
    assert exact.min() > 0.08 and exact.max() < 0.92  # each trait matters
    np.testing.assert_allclose(traits(draws.sources, live(draws)).mean(axis=1), exact, atol=0.035)


@pytest.mark.parametrize("move", ["error", "leap"])
def test_the_size_of_the_error_matches_enumeration(move):
    target, peaks, dipoles = on_points(8e-9, head_error=HeadError(0.3))
    levels = np.repeat(np.arange(49), len(dipoles))
    values = near(target, dipoles[:1], 0, np.tile(dipoles, 49)[:, None], levels)[0]
    exact = np.bincount(levels, np.exp(values - logsumexp(values)))
    start = Fit(dipoles[[np.argmax(values) % len(dipoles)]], 0, 0.0)
    draws = run(target, peaks, start, (move, "course", "step"), (1,))[0]
    assert np.sort(exact)[-3] > 0.04
    np.testing.assert_allclose(
        np.bincount(draws.levels, minlength=49) / len(draws.levels), exact, atol=0.02
    )


def blind(tabulated, ranges=False):
    """A target with no likelihood, and peaks that are far from its uniform prior."""
    problem = small_problem(4)[0]
    if tabulated:
        axes, gain = problem.head.gain(problem.grid)
        table = Table.build(problem.grid, axes.mT @ gain, problem.head.mixing, 2)
        problem = replace(problem, head=table)
    model = qf.Bayes(max_sources=3, model_error=0.0)._pose(problem).model
    target = model.target
    if ranges:
        target = SplineModel.of(
            model.geometry, problem.noise, problem.data, model.prior, False
        ).target
    terms = target.terms._replace(
        precisions=0 * target.terms.precisions, weighted=0 * target.terms.weighted
    )
    target = replace(target, terms=terms, prior=target.prior._replace(first=0.5, cost=0.5))
    sources = np.array(
        [dipole(0.7 * LEFT, strength=9), dipole(0.7 * RIGHT, (1, 0, 1), strength=20)]
    )
    peaks = []
    for n in (1, 2):
        hessian = np.diag(np.tile([0.02, 0.03, 0.015, 0.5, 1.0], n) ** -2.0)
        peaks.append(Peak.at(target, scored(target, sources[:n], 0), hessian))
    return target, peaks, problem.grid


@pytest.mark.parametrize(
    ("move", "counts", "tabulated"),
    [
        *((move, counts, False) for move, counts in EXCHANGES.items()),
        *((move, (2,), False) for move in ("together", "guided", "step")),
        ("birth", (0, 1, 2, 3), True),
    ],
)
def test_with_no_likelihood_a_move_returns_the_prior(move, counts, tabulated):
    target, peaks, grid = blind(tabulated)
    start = Fit(peaks[1].fit.sources[: counts[0]], 0, 0.0)
    helper = ("course",) if move in EXCHANGES or move == "step" else ("course", "jump")
    draws, sources = run(target, peaks, start, (move, *helper), counts, 12_000)
    expected = np.exp(-0.5 * np.array(counts))
    found = np.bincount(draws.counts)[list(counts)] / draws.counts.size
    np.testing.assert_allclose(found, expected / expected.sum(), atol=0.025)
    radii = np.linalg.norm(sources["position"] - CENTER, axis=1)
    mean = np.linalg.norm(grid - CENTER, axis=1).mean() if tabulated else 0.75 * 0.081
    assert radii.mean() == pytest.approx(mean, rel=0.03)
    np.testing.assert_allclose(sources["position"].mean(axis=0), CENTER, atol=0.004)
    np.testing.assert_allclose(np.mean(sources["orientation"] ** 2, axis=0), 1 / 3, atol=0.025)
    assert sources["strength"].mean() == pytest.approx((STRENGTHS - 1) / 2, abs=1)


def test_active_ranges_return_their_prior():
    target, peaks, _ = blind(False, ranges=True)
    sources = run(target, peaks, peaks[0].fit, ("birth", "course"), (0, 1, 2))[1]
    ranges = np.unique(sources[["start", "stop"]], return_counts=True)[1]
    np.testing.assert_allclose(ranges / len(sources), np.full(10, 0.1), atol=0.015)
