"""People who are prepared once, so that many studies can be drawn from them and tested."""

from dataclasses import dataclass

import numpy as np

from quietfield.group.currents import Currents, TestedData
from quietfield.group.data import pooled_noise
from quietfield.group.design import Design
from quietfield.group.detection import detect
from quietfield.group.permutation import PermutationTest
from quietfield.group.person import summarize
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import wrap

PERMUTATIONS = 199


def summary(averages, window, weights=None):
    """By default of one average, or of the first less the second."""
    weights = [[1.0, -1.0][: len(averages)]] if weights is None else weights
    options = Options(window=window, noise=list(averages) if len(averages) > 2 else None)
    return summarize([wrap(each) for each in averages], np.array(weights), options)


def design_of(count, effect=None, **columns):
    by_label = {name: dict(enumerate(own)) for name, own in columns.items()}
    return Design.of(range(count), by_label, effect)


def tested(people, design):
    """Each contrast's effects, less what the design's nuisance explains."""
    contrasts = range(len(people[0].weights))
    if not design.nuisance.size:
        return [[person.effects[index] for person in people] for index in contrasts]
    return [TestedData.of(people, index, design).effects for index in contrasts]


@dataclass
class Pool:
    """The noise that people share, and with it their filters, is estimated once from all."""

    people: list
    filters: list

    @classmethod
    def of(cls, people):
        return cls(people, Currents.of(people, pooled_noise(people), [], {}).at_tested_points)

    def some(self, indices):
        return Pool([self.people[n] for n in indices], [self.filters[n] for n in indices])

    def test(self, rng, design=None, effects=None, permutations=PERMUTATIONS):
        design = design or design_of(len(self.people))
        test = PermutationTest.of(design, permutations, int(rng.integers(2**31)))
        return detect(self.people, self.filters, effects or tested(self.people, design), test)
