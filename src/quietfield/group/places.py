"""The search for a group's shared places, and for their number."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from quietfield.base.arrays import Array, gram, matrix_power
from quietfield.base.compute import parallel_map
from quietfield.group.data import GroupData
from quietfield.group.lattice import lattice, log_density
from quietfield.group.model import MIRROR, Fit, refined, started, worth
from quietfield.head.grid import peaks, thin
from quietfield.model.prior import MIDLINE

APART = 0.02  # places that are nearer are one source
MOST_SOURCES, SCAN_SPACING = 6, 0.012
MOST_SEARCHED = 48  # people
COST, USUAL_VALUES = 7.0, 210  # nats for a source, where all people are worth so many components
TWIN = 0.75  # of that cost, for the second of a mirror pair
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
        np.vstack([np.delete(fit.places, n, 0), *([side, *place[1:]] for side in (-0.035, 0.035))])
        for n, place in enumerate(fit.places)
        if abs(place[0]) < MIDLINE
    ]
    return [np.vstack([fit.places, each]) for each in added] + split


def _distinct(fit: Fit) -> bool:
    apart = np.linalg.norm(fit.places[:, None] - fit.places, axis=2)
    return bool(np.all(apart[np.triu_indices(len(apart), 1)] >= APART))


def strengths(fit: Fit) -> Array:
    """The mean share of people's data that each source's field makes up."""
    fields = fit.gain[..., None] * fit.moments[:, :, None]
    fields = fields.reshape(len(fields), len(fit.places), 3, -1).sum(axis=2)
    return np.asarray(np.sum(fields**2, axis=2).mean(axis=0))


def _pairs(places: Array) -> Array:
    return np.argwhere(
        np.triu(np.linalg.norm(places[:, None] * MIRROR - places, axis=2) < APART, 1)
    )


def _paid(group: GroupData, fit: Fit) -> float:
    """The score less the sources' cost. What the model lacks gains with the data's worth."""
    values = worth(group) * float(group.sizes.sum())
    count = len(fit.places) - (1 - TWIN) * min(len(_pairs(fit.places)), len(fit.places) // 2)
    return float(fit.score - count * COST * max(values / USUAL_VALUES, 1) ** 0.5)


def _best_by_count(group: GroupData, asked: int | None) -> dict[int, Fit]:
    """Sources are added until two more do not pay, or up to the number that was `asked` for."""
    best = {0: started(group, np.zeros((0, 3)))}

    def keep(starts: list[Array]) -> None:
        for fit in parallel_map(lambda x: refined(group, started(group, x), 8, 0.2), starts):
            count = len(fit.places)
            if _distinct(fit) and (count not in best or fit.score > best[count].score):
                best[count] = fit

    for count in range(asked or MOST_SOURCES):
        if count in best:
            keep(_grown(group, best[count]))
        if (more := best.get(count + 2)) is not None:
            keep([np.delete(more.places, strengths(more).argmin(), 0)])
        if count + 1 in best:
            keep([refined(group, best[count + 1]).places])
        if asked is None and count >= _paying(group, best) + 1:
            break
    return best


def _paying(group: GroupData, best: dict[int, Fit]) -> int:
    counts = [count for count in best if 0 < count <= MOST_SOURCES]
    return max(counts, key=lambda count: _paid(group, best[count]))


@dataclass(frozen=True, eq=False)
class Rival:
    """The places of the next best number of sources, and its probability against the best."""

    places: Array
    probability: float

    def instead_of(self, places: Array, index: int) -> Array:
        """The places that it has in the stead of that one, such as a pair for a midline source."""
        apart = np.linalg.norm(self.places[:, None] - places, axis=2)
        unmatched = apart.min(axis=1) > APART
        if self.probability < NEGLIGIBLE or not unmatched.any() or apart[:, index].min() <= APART:
            return np.zeros((0, 3))
        distances = apart[unmatched, index]
        return np.asarray(self.places[unmatched][distances <= 1.5 * distances.min()])


NO_RIVAL = Rival(np.zeros((0, 3)), 0.0)


def _rival(group: GroupData, best: dict[int, Fit], count: int) -> Rival:
    others = [fit for own, fit in best.items() if own not in (0, count)]
    if not others:
        return NO_RIVAL
    second = max(others, key=lambda fit: _paid(group, fit))
    return Rival(second.places, float(expit(_paid(group, second) - _paid(group, best[count]))))


def search(group: GroupData, asked: int | None) -> tuple[Fit, int, Rival]:
    """The fit, how many of its first places are sources, and its rival if that number was free.

    Any further place of the fit lies on the midline.

    A mirror pair and a source between its sides have nearly one field. So one that is too weak to
    count there draws the pair inward, and the data hardly tell whether it does. The places are
    halfway between those of the fits with and without it.
    """
    some = group.of_some(MOST_SEARCHED)
    best = _best_by_count(some, asked)
    count = _paying(some, best) if asked is None else max(n for n in best if n <= asked)
    places = best[count].places[np.argsort(-strengths(best[count]))]
    fit = refined(group, started(group, places), 40, 0.005)
    for pair in _pairs(fit.places)[:1]:
        between = fit.places[pair].mean(axis=0) + ABOVE
        if np.linalg.norm(fit.places - between, axis=1).min() > 1.25 * APART:
            fuller = refined(group, started(group, np.vstack([fit.places, between])), 40, 0.005)
            apart = fuller.places[:-1] - fit.places
            if fuller.score > fit.score and np.linalg.norm(apart, axis=1).max() < APART:
                fit = started(group, np.vstack([fit.places + apart / 2, fuller.places[-1]]))
    return fit, count, NO_RIVAL if asked else _rival(some, best, count)
