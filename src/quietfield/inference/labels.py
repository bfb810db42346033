"""Which dipole of each sample stands for which source, and whether the chains agree."""

import math
from itertools import permutations

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.inference import convergence
from quietfield.inference.chain import Draws

MOST_TRIED = 120  # matchings that are all tried, which is quicker than solving each sample
SLACK = 0.004**2  # added to each source's variance while matching


def flat(draws: Draws) -> Draws:
    """All chains as one."""
    return Draws(*(each.reshape(draws.counts.size, *each.shape[2:]) for each in draws))


def free_first(draws: Draws) -> tuple[Draws, Draws]:
    """The samples with their free sources before those at sites; and with only the free counted."""
    free = live(draws) & (draws.sources["site"] == 0)
    order = np.argsort(~free, axis=-1, kind="stable")
    ordered = draws._replace(sources=np.take_along_axis(draws.sources, order, axis=-1))
    return ordered, ordered._replace(counts=free.sum(axis=-1))


def live(draws: Draws) -> Array:
    """Which slots of each sample hold a source."""
    return np.asarray(np.arange(draws.sources.shape[-1]) < draws.counts[..., None])


def site_slots(draws: Draws, n_sites: int) -> Array:
    """(..., sites): the slot of each site's source, or −1 where it is not active."""
    held = draws.sources["site"] * live(draws) == np.arange(1, n_sites + 1)[:, None, None]
    return np.asarray(np.where(held.any(axis=-1), held.argmax(axis=-1), -1).T)


def assign(draws: Draws, n_sources: int) -> Array:
    """(draws, sources): the number of the dipole that stands for each source, or −1.

    Dipoles are matched one to one with the sources by position, the sources are estimated again
    from the samples of just that count, and so on. The likeliest of those gives the start.
    """
    counts, points = draws.counts, draws.sources["position"]
    chosen, own = np.full((len(counts), n_sources), -1), np.flatnonzero(counts == n_sources)
    first = own[np.argmax((draws.log_likelihood + draws.log_prior)[own])]
    centers, spreads = points[first, :n_sources], np.tile(np.eye(3) * 0.01**2, (n_sources, 1, 1))
    for _ in range(3 if n_sources else 0):
        apart = (points[:, : counts.max(), None] - centers).transpose(2, 0, 1, 3)
        distances = np.vecdot(apart @ np.linalg.inv(spreads)[:, None], apart).transpose(1, 2, 0)
        costs = 3.5 * np.log1p(distances / 4) + 0.5 * np.linalg.slogdet(spreads)[1]
        chosen = matched(costs, counts)
        members = points[own[:, None], chosen[own]].swapaxes(0, 1)
        centers = np.median(members, axis=1)
        spreads = gram((members - centers[:, None]).mT) / len(own) + SLACK * np.eye(3)
    return chosen


def matched(costs: Array, counts: Array) -> Array:
    """The cheapest matching in each sample. `costs` is (samples, dipoles, sources)."""
    chosen = np.full(costs.shape[::2], -1)
    for count in np.unique(counts[counts > 0]):
        samples = np.flatnonzero(counts == count)
        if count >= costs.shape[2]:
            chosen[samples] = _partners(costs[samples, :count].swapaxes(1, 2))
        else:
            chosen[samples[:, None], _partners(costs[samples, :count])] = np.arange(count)
    return chosen


def _partners(costs: Array) -> Array:
    """(samples, fewer) from costs (samples, fewer, more). Mostly the first choices all differ."""
    choices, (fewer, more) = costs.argmin(axis=2), costs.shape[1:]
    clash = np.flatnonzero((np.diff(np.sort(choices)) == 0).any(axis=1))
    if math.perm(more, fewer) <= MOST_TRIED:
        ways = np.array([*permutations(range(more), fewer)])
        choices[clash] = ways[costs[clash][:, np.arange(fewer), ways].sum(axis=2).argmin(axis=1)]
    else:
        from scipy.optimize import linear_sum_assignment

        for sample in clash:
            choices[sample] = linear_sum_assignment(costs[sample])[1]
    return np.asarray(choices)


def agreement(draws: Draws) -> tuple[float, float]:
    """The worst R-hat and effective sample size, over the likelihood, the count and positions."""
    series = [draws.log_likelihood, draws.counts.astype(float)]
    draws = free_first(draws)[1]
    chosen = assign(flat(draws), int(np.bincount(draws.counts.ravel()).argmax()))
    chosen = chosen.reshape(*draws.counts.shape, chosen.shape[1])
    for own in np.moveaxis(chosen, 2, 0):
        if np.mean(own >= 0) >= 0.5:
            places = [
                sources["position"][mine >= 0, mine[mine >= 0]]
                for sources, mine in zip(draws.sources, own, strict=True)
            ]
            length = min(map(len, places))
            if length < 8:
                return np.inf, 0.0
            evenly = [each[np.linspace(0, len(each) - 1, length).astype(int)] for each in places]
            series += list(np.moveaxis(np.array(evenly), 2, 0))
    # What hardly ever changes, such as a sure count, has nothing left to converge.
    varying = [s for s in series if np.mean(s != np.median(s)) > 0.05]
    with np.errstate(all="ignore"):
        r_hat = [convergence.r_hat(s) for s in varying]
        ess = [convergence.effective_size(s) for s in varying]
    return float(np.nanmax([1.0, *r_hat])), float(np.nanmin([draws.counts.size, *ess]))
