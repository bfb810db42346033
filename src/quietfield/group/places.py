"""The search for a group's shared places, and for their number."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from quietfield.anatomy.template import CENTER
from quietfield.base.arrays import Array, gram, matrix_power, unit
from quietfield.base.compute import parallel_map
from quietfield.group.data import GroupData
from quietfield.group.lattice import lattice, log_density
from quietfield.group.model import (
    MIRROR,
    Fit,
    at_places,
    log_usual_volume,
    person_weight,
    refined,
    started,
)
from quietfield.head.grid import peaks, thin
from quietfield.head.patches import WIDTHS
from quietfield.model.prior import MIDLINE, log_balance, mirror_of, mirror_pairs
from quietfield.model.source import joined, new_sources

APART = 0.02  # places that are nearer are one source
MOST_SOURCES, SCAN_SPACING = 6, 0.012
MOST_SEARCHED = 48  # people
COST, USUAL_VALUES = 7.0, 210  # nats for a source, where all people are worth so many components
AT_SITE, AS_MIRROR = 0.75, 0.5  # of that cost: at a given place, and as a mirror source
WIDENED = 10.0  # fits within so many nats of the best are tried with wide patches
SIDES = np.array([[-0.035, 0, 0], [0.035, 0, 0]])  # of a pair that is tried for a midline source
NEGLIGIBLE = 0.05  # the probability of a rival fit that no 95 % region needs to hold
ABOVE = np.array([0, 0, 0.015])
RIDGE = 0.02  # of a place's mean gain: directions that are seen more weakly count for nothing


def _scan(group: GroupData, fit: Fit) -> tuple[Array, Array, Array]:
    """Places, and how much of what is left a source there explains alike in everyone; then the
    same for mirror pairs."""
    grid = lattice()
    right = np.flatnonzero((grid.points[:, 0] > 0) & (log_density(grid.points) > -1.5))
    right = right[thin(grid.points[right], SCAN_SPACING)]
    numbers = np.column_stack([right, grid.stencil(grid.points[right] * MIRROR + 1e-6)[0][:, 0]])

    def loads(index: int) -> tuple[Array, Array]:
        size = group.sizes[index]
        rows = group.people[index].gain(numbers).reshape(len(numbers), 6, size) / group.units[index]
        known = np.linalg.qr(fit.gain[index, :, :size].T)[0].astype(np.float32)
        left, residual = (
            rows - (rows.reshape(-1, size) @ known @ known.T).reshape(rows.shape),
            fit.residual[index, :size],
        )
        ridge = RIDGE * np.mean(rows**2, axis=(1, 2))[:, None, None] * size * np.eye(6)
        scale = np.linalg.norm(residual)
        return left @ (residual / scale), (left @ left.mT + ridge)

    found = parallel_map(loads, range(len(group.people)))
    each, matrix = np.array([own for own, _ in found]), np.mean([own for _, own in found], axis=0)
    scores = []
    for part in (slice(0, 3), slice(3, 6), slice(0, 6)):
        white = (matrix_power(matrix[:, part, part], -0.5) @ each[:, :, part]).reshape(
            *each.shape[:2], -1
        )
        scores.append(np.linalg.eigvalsh(gram(white.transpose(1, 2, 0)))[:, -1])
    places = grid.points[right]
    return np.vstack([places, places * MIRROR]), np.concatenate(scores[:2]), scores[2]


def _dipoles(places: Array) -> Array:
    return at_places(new_sources(1), np.reshape(places, (-1, 3)))


def _free(fit: Fit) -> Array:
    return np.flatnonzero(fit.sources["site"] == 0)


def _grown(group: GroupData, fit: Fit) -> list[Array]:
    """With one more source, and with one more mirror pair, at the best peaks of a scan."""
    places, single, paired = _scan(group, fit)
    lateral = np.flatnonzero(places[: len(paired), 0] > MIDLINE)
    added = [places[[n]] for n in peaks(places, single, 3, APART)]
    added += [
        places[lateral[n]] * [np.ones(3), MIRROR]
        for n in peaks(places[lateral], paired[lateral], 1, APART)
    ]
    split = [
        joined(np.delete(fit.sources, n), _dipoles(fit.places[n] * [0, 1, 1] + SIDES))
        for n in _free(fit)
        if abs(fit.places[n, 0]) < MIDLINE
    ]
    return [joined(fit.sources, _dipoles(each)) for each in added] + split


def _distinct(fit: Fit) -> bool:
    """Whether no free source lies near another source."""
    apart = np.linalg.norm(fit.places[:, None] - fit.places, axis=2) + np.eye(len(fit.places))
    return bool(np.all(apart[_free(fit)] >= APART))


def strengths(fit: Fit) -> Array:
    """The mean share of people's data that each source's field makes up."""
    fields = fit.gain[..., None] * fit.moments[:, :, None]
    fields = fields.reshape(len(fields), len(fit.places), 3, *fields.shape[2:]).sum(axis=2)
    return np.asarray(np.sum(fields**2, axis=(2, 3)).mean(axis=0))


def _pairs(fit: Fit) -> Array:
    """(pairs, 2): mirror pairs of one extent, of which no two share a source."""
    found: list[Array] = []
    for pair in mirror_pairs(mirror_of(None), fit.sources):
        if not np.isin(pair, found).any() and not np.ptp(fit.sources["extent"][pair]):
            found.append(pair)
    return np.reshape(found, (-1, 2)).astype(int)


def _paid(group: GroupData, fit: Fit) -> float:
    """The score less the sources' cost, which grows with the data, as the model's error does.

    A mirror source costs less only if the two sides are of a like size, as for one person.
    That of a second pair costs as much as a site's: two pairs can mimic one with large moments.
    """
    values = person_weight(group) * float(group.sizes.sum())
    count = len(fit.sources) - (1 - AT_SITE) * np.count_nonzero(fit.sources["site"])
    ratios = [np.sqrt(np.divide(*strengths(fit)[pair])) for pair in _pairs(fit)]
    for rank, balance in enumerate(sorted(map(log_balance, ratios), reverse=True)):
        count -= (1 - (AT_SITE if rank else AS_MIRROR)) * np.exp(balance)
    return float(fit.score - count * COST * max(values / USUAL_VALUES, 1) ** 0.5)


def _roughly(group: GroupData, starts: list[Array]) -> list[Fit]:
    return parallel_map(lambda sources: refined(group, started(group, sources), 8, 0.2), starts)


def _best_by_count(group: GroupData, asked: int | None) -> dict[int, Fit]:
    """Free sources are added until two more do not pay, or up to the number that was `asked` for.

    Every fit has a source at each site.
    """
    at_sites = _dipoles(np.array([site.position for site in group.sites]))
    at_sites["site"] = np.arange(1, len(at_sites) + 1)
    best = {0: refined(group, started(group, at_sites))}

    def keep(starts: list[Array]) -> None:
        for fit in _roughly(group, starts):
            count = len(_free(fit))
            if _distinct(fit) and (count not in best or fit.score > best[count].score):
                best[count] = fit

    for count in range(MOST_SOURCES if asked is None else asked):
        if count in best:
            keep(_grown(group, best[count]))
        if (more := best.get(count + 2)) is not None:
            keep([np.delete(more.sources, min(_free(more), key=strengths(more).__getitem__))])
        if count + 1 in best:
            keep([refined(group, best[count + 1]).sources])
        if asked is None and count >= _paying(group, best) + 1:
            break
    return {count: fit for count, fit in best.items() if len(fit.sources) and count <= MOST_SOURCES}


def _paying(group: GroupData, best: dict[int, Fit]) -> int:
    counts = [count for count, fit in best.items() if len(fit.sources) and count <= MOST_SOURCES]
    return max(counts, key=lambda count: _paid(group, best[count]))


@dataclass(frozen=True, eq=False)
class Extents:
    """For each source: each extent's probability, and where the source lies with that extent.

    `chances` is (sources, extents), and `places` (sources, extents, 3).
    """

    chances: Array
    places: Array


def _widened(group: GroupData, fit: Fit) -> tuple[Fit, Extents, float]:
    """Each mirror pair, and each source beside those, in its likeliest extent; and what it pays."""

    def evidence(fit: Fit) -> float:
        return _paid(group, fit) + log_usual_volume(group, fit)

    paid = _paid(group, fit)
    count, n_extents = len(fit.sources), group.n_extents
    chances, places = np.ones((count, n_extents)), np.repeat(fit.places[:, None], n_extents, axis=1)
    left = list(range(count)) if n_extents > 1 else []
    for members in [*_pairs(fit).tolist(), *([n] for n in left)]:
        if not set(members) <= set(left):
            continue
        left = [n for n in left if n not in members]
        starts = [fit.sources.copy() for _ in WIDTHS]
        outward = unit(fit.places[members] - CENTER) * (fit.sources["site"][members, None] == 0)
        for extent, (start, width) in enumerate(zip(starts, WIDTHS, strict=True), 1):
            start["extent"][members] = extent
            start["position"][members] = lattice().confine(
                fit.places[members] + width / 3 * outward
            )
        fits = [fit, *_roughly(group, starts)]
        scores = [evidence(each) if each is fit or _distinct(each) else -np.inf for each in fits]
        chances[members] = softmax(scores)
        places[members] = np.stack([each.places[members] for each in fits], axis=1)
        fit = fits[int(np.argmax(scores))]
        paid += max(scores) - scores[0]
    return fit, Extents(chances, places), paid


def _site_probabilities(group: GroupData, fit: Fit) -> Array:
    """That each site is active. Sites that do not pay are taken out, the weakest first.

    Each site is then judged by the fit with it against the fit without it, beside those that stay.
    """
    odds, sources = np.zeros(len(group.sites)), fit.sources
    while len(given := np.flatnonzero(fit.sources["site"])):
        without = _roughly(group, [np.delete(fit.sources, n) for n in given])
        gains = _paid(group, fit) - np.array([_paid(group, each) for each in without])
        odds[fit.sources["site"][given] - 1] = gains
        if gains.min() > 0:
            break
        fit = without[int(gains.argmin())]
    for source in sources[~np.isin(sources["site"], [0, *fit.sources["site"]])]:
        (with_it,) = _roughly(group, [joined(fit.sources, source[None])])
        odds[source["site"] - 1] = _paid(group, with_it) - _paid(group, fit)
    return np.asarray(expit(odds))


@dataclass(frozen=True, eq=False)
class Found:
    """The best fit, with the sites first and then the free sources, the strongest first.

    The first `count` are reported. `rival` has the places of the next best number of sources, and
    `rival_probability` its probability against the best. `active` has each site's probability.
    """

    fit: Fit
    count: int
    extents: Extents
    active: Array
    rival: Array
    rival_probability: float

    def alternatives(self, index: int) -> tuple[Array, Array]:
        """The places at which that source may lie, with their probabilities. The first is its own.

        The others are those of its other extents, and those that the rival has in its stead, such
        as a pair for a midline source.
        """
        fitted, extent = self.fit.places, self.fit.sources["extent"][index]
        places, chances = self.extents.places[index].copy(), self.extents.chances[index]
        places[extent] = fitted[index]
        order = np.argsort(np.arange(len(chances)) != extent, kind="stable")
        places, chances = places[order], chances[order]
        apart = np.linalg.norm(self.rival[:, None] - fitted, axis=2)
        unmatched = apart.min(axis=1) > APART
        if unmatched.any() and apart[:, index].min() > APART:
            distances = apart[unmatched, index]
            instead = self.rival[unmatched][distances <= 1.5 * distances.min()]
            shares = np.full(len(instead), self.rival_probability / len(instead))
            places = np.vstack([places, instead])
            chances = np.append((1 - self.rival_probability) * chances, shares)
        kept = (chances >= NEGLIGIBLE) | (np.arange(len(chances)) == 0)
        return places[kept], chances[kept] / chances[kept].sum()


def _with_midline(group: GroupData, fit: Fit) -> Fit:
    """The fit with a further source between its first mirror pair, if that fits better.

    A mirror pair and a source between its sides have nearly one field. So one that is too weak to
    count there draws the pair inward, and the data hardly tell whether it does. The places are
    halfway between those of the fits with and without it.
    """
    for pair in _pairs(fit)[:1]:
        between = fit.places[pair].mean(axis=0) + ABOVE
        if np.linalg.norm(fit.places - between, axis=1).min() > 1.25 * APART:
            start = started(group, joined(fit.sources, _dipoles(between)))
            fuller = refined(group, start, 40, 0.005)
            apart = fuller.places[:-1] - fit.places
            if fuller.score > fit.score and np.linalg.norm(apart, axis=1).max() < APART:
                halfway = np.vstack([fit.places + apart / 2, fuller.places[-1]])
                return started(group, at_places(fuller.sources, halfway))
    return fit


def search(group: GroupData, asked: int | None) -> Found:
    """`asked` is the number of free sources, if it is given."""
    some = group.of_some(MOST_SEARCHED)
    best = _best_by_count(some, asked)
    if asked is None:
        least = _paid(some, best[_paying(some, best)]) - WIDENED
        counts = [count for count in best if _paid(some, best[count]) > least]
    else:
        counts = [max(count for count in best if count <= asked)]
    widened = [_widened(some, best[count]) for count in counts]
    widened.sort(key=lambda found: -found[2])
    (first, extents, paid), others = widened[0], widened[1:]
    sites = first.sources["site"]
    order = np.lexsort([-strengths(first), np.where(sites, sites, len(sites) + 1)])
    fit = _with_midline(group, refined(group, started(group, first.sources[order]), 40, 0.005))
    return Found(
        fit,
        len(order),
        Extents(extents.chances[order], extents.places[order]),
        _site_probabilities(some, first),
        others[0][0].places if others else np.zeros((0, 3)),
        float(expit(others[0][2] - paid)) if others else 0.0,
    )
