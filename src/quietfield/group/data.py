"""Everyone's effect on the group's own time courses, weighed by their noise and by model error.

Nothing here changes if a person's effect changes its sign, or if people change groups. So whatever
is chosen from these data can be tested by permutation.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from quietfield.anatomy.template import CENTER
from quietfield.base.arrays import Array, gram, matrix_power, spectrum, unit
from quietfield.base.compute import parallel_map
from quietfield.core.site import Site
from quietfield.group.gains import LeadTables
from quietfield.group.lattice import STEP, lattice
from quietfield.group.person import Person
from quietfield.head.error import HeadError, combined, of_eeg, of_meg
from quietfield.head.patches import SIDEWAYS, WIDTHS
from quietfield.model.error import forward_error
from quietfield.model.probes import change_with_place
from quietfield.model.sites import apparent_covariances

MOST_MODES = 3
POOLED, MOST_MONTAGES = 0.7, 20  # the others' share of a person's noise; montages that lend theirs
STOP_BAND = 0.02  # of the noise's strongest course, which every other is taken to have at least
PLACE_ERROR = 0.5  # the share by which a person's field differs because their source lies elsewhere


@dataclass(frozen=True, eq=False)
class GroupData:
    """The `people` are whitened anew, with their model error.

    `data` is (people, components, modes), each over its norm in `norms`, and padded with zeros past
    its size in `sizes`. `units` are their usual gains. `modes` (bins, modes) are the group's time
    courses, and `main` weighs the bins into the first. The `sites` are in MNI152.
    """

    people: list[Person]
    noises: list[Array]  # the covariance of each one's noise alone
    data: Array
    norms: Array
    sizes: Array
    units: Array
    modes: Array
    main: Array
    sites: tuple[Site, ...] = ()

    @classmethod
    def of(cls, people: Sequence[Person], sites: Sequence[Site] = ()) -> "GroupData":
        modes = _modes(people)
        pairs = zip(people, pooled_noise(people), strict=True)
        both = parallel_map(lambda pair: _weighed(*pair, modes), pairs)
        weighed, noises = [person for person, _ in both], [noise for _, noise in both]
        data = np.zeros((len(people), max(len(p.operator) for p in people), modes.shape[1]))
        for own, person in zip(data, weighed, strict=True):
            own[: len(person.operator)] = person.effect @ modes
        norms = np.linalg.norm(data, axis=(1, 2))
        sizes = np.array([len(person.operator) for person in weighed])
        units = np.sqrt(
            sizes * [np.mean(p.gain(slice(None, None, 40)).astype(float) ** 2) for p in weighed]
        )
        main = modes[:, 0] * np.sign(modes[:, 0].sum() + 1e-300)
        return cls(
            weighed,
            noises,
            data / norms[:, None, None],
            norms,
            sizes,
            units,
            modes,
            main / np.abs(main).sum(),
            tuple(sites),
        )

    def of_some(self, most: int) -> "GroupData":
        """An even sample of the people, which is enough for a search."""
        if len(self.people) <= most:
            return self
        some = np.unique(np.linspace(0, len(self.people) - 1, most).astype(int))
        return GroupData(
            [self.people[index] for index in some], [self.noises[index] for index in some],
            self.data[some], self.norms[some], self.sizes[some], self.units[some], self.modes,
            self.main, self.sites,
        )  # fmt: skip

    @property
    def n_extents(self) -> int:
        """Wide patches serve EEG alone, as for one person."""
        return 1 + len(WIDTHS) * all("EEG" in person.modality for person in self.people)

    @cached_property
    def head_error(self) -> HeadError:
        """The shift that is the same for everyone, so that no number of people averages it out."""
        return combined(list(map(_head_error, self.people)), CENTER)

    @cached_property
    def site_precisions(self) -> Array:
        return np.linalg.inv(apparent_covariances(self.sites, self.head_error))

    @cached_property
    def tables(self) -> LeadTables:
        return LeadTables.of([person.table for person in self.people])

    @cached_property
    def _operators(self) -> tuple[Array, Array]:
        """Each person's columns (people, sensors) of the tables, and the operators (people,
        sensors, components) that lead from those to their gains. Both are padded with zeros."""
        columns = np.zeros((len(self.people), max(map(len, self.tables.columns))), int)
        operators = np.zeros((*columns.shape, self.data.shape[1]))
        for index, (person, own) in enumerate(zip(self.people, self.tables.columns, strict=True)):
            columns[index, : len(own)] = own
            operators[index, : len(own), : self.sizes[index]] = person.operator.T
        return columns, operators / self.units[:, None, None]

    def gains(self, sources: Array, sideways: float = SIDEWAYS) -> Array:
        """(people, sources, 3, components), each in their own unit.

        A wide patch's gain across its own moment is scaled by `sideways`, which is its prior.
        """
        columns, operators = self._operators
        rows = self.tables.gain(sources, sideways)
        own = rows.reshape(3 * len(sources), rows.shape[2])[:, columns].swapaxes(0, 1) @ operators
        return np.asarray(own.reshape(len(own), len(sources), 3, own.shape[2]))


def _head_error(person: Person) -> HeadError:
    """That of a template head, since everyone's places are compared in the template."""
    count = len(person.channels)
    errors = {"MEG": of_meg("template", count), "EEG": of_eeg("template", count, person.measured)}
    return combined([errors[kind] for kind in person.modality.split(" and ")], CENTER)


def _modes(people: Sequence[Person]) -> Array:
    """(bins, modes): courses in which people's data exceed their noise, each by Wiener's weight."""
    temporal = np.mean([p.temporal / np.trace(p.temporal) for p in people], axis=0)
    values, vectors = spectrum(temporal)
    to_white = vectors / np.sqrt(values + STOP_BAND * values[0])
    total = np.mean(
        [gram(unit(p.effect.ravel()).reshape(p.effect.shape).T) for p in people], axis=0
    )
    powers, turn = spectrum(to_white.T @ total @ to_white)
    level = np.median(
        [min(len(p.operator) * np.trace(p.temporal) / np.sum(p.effect**2), 1) for p in people]
    )
    ratios = powers[:MOST_MODES] / level
    weights = np.maximum(1 - 1 / np.maximum(ratios, 1e-9), 0)
    weights = weights / weights[0] if weights[0] > 0.05 else np.eye(len(weights))[0]
    kept = weights > 0.1
    return np.asarray(to_white @ turn[:, : len(weights)] * np.sqrt(weights))[:, kept]


def pooled_noise(people: Sequence[Person]) -> list[Array]:
    """Each one's noise in their own components, drawn toward that of all who have their channels.

    A baseline is too short to show the pattern of slow noise, and people's patterns are alike.
    """
    sums: dict[tuple[str, ...], Array] = {}
    counts = Counter(person.channels for person in people if person.background.size)
    for person in (each for each in people if each.background.size):
        own = person.background / np.trace(person.background) * len(person.channels)
        sums[person.channels] = sums.get(person.channels, 0) + own
    commonest = [names for names, _ in counts.most_common(MOST_MONTAGES)]

    @cache
    def summed(names: tuple[str, ...]) -> Array:
        total = np.array(sums[names])
        for other in (each for each in commonest if each != names and set(names) <= set(each)):
            rows = [other.index(name) for name in names]
            total += sums[other][np.ix_(rows, rows)]
        return total

    def blended(person: Person) -> Array:
        own = np.eye(len(person.operator))
        if not person.background.size:
            return own
        theirs = person.whitener @ summed(person.channels) @ person.whitener.T
        return np.asarray((1 - POOLED) * own + POOLED * theirs * len(own) / np.trace(theirs))

    return list(map(blended, people))


def _weighed(person: Person, pooled: Array, modes: Array) -> tuple[Person, Array]:
    """C = N + p·(E + ρ²·Q), for the signal's power p over that of the noise N.

    E is the forward-model error that one person has, and Q the change of a dipole's field with its
    place. Both are scaled as if the field were that of dipoles all over the brain.
    """
    count, grid = len(person.operator), lattice()
    noise = float(np.trace(modes.T @ person.temporal @ modes))
    power = max(float(np.sum((person.effect @ modes) ** 2)) / noise - count, 0)
    some = np.arange(0, len(grid.points), 11)
    beside = grid.stencil(grid.points[some] + STEP * np.eye(3)[some % 3] + 1e-6)[0][:, 0]
    here, there = (person.gain(numbers).astype(float) for numbers in (some, beside))
    on_sensors = matrix_power(person.sensors, -0.5)
    size = np.sum((here @ on_sensors) ** 2) / np.sum(here**2)
    change = change_with_place(here, there)
    halves = forward_error(_head_error(person).misfit, size * person.sensors / count, change)
    error = sum(halves) + PLACE_ERROR**2 * change
    whitener = matrix_power(pooled + power * error, -0.5)
    weighed = replace(
        person,
        operator=whitener @ person.operator,
        conditions=whitener.astype(np.float32) @ person.conditions,
        window=whitener @ person.window,
    )
    return weighed, whitener @ pooled @ whitener
