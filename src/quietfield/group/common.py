"""The response that two groups have in common, which is taken off before they are compared.

People's inverse operators differ with their sensors, heads and noise, so one and the same response
gives other currents in each of them. Where that differs between the groups, it passes for an
effect. What is left after the common response has a mean of zero under any operator. Groups with
other sensors are thereby compared on what both sets of sensors see.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve

from quietfield.base.arrays import Array, gram
from quietfield.base.compute import blocks
from quietfield.group.data import GroupData
from quietfield.group.lattice import grey_points

SPACING = 0.02  # of the dipoles that make up the common response
PEOPLE_AT_ONCE = 32


def deviations(group: GroupData) -> GroupData:
    """Each person's effect, less the field of one minimum-norm fit to everyone's.

    The fit does not know who is in which group. It is regularised by one person's usual ratio of
    signal to noise. With less, it would also explain true differences between groups whose
    sensors differ.
    """
    points = grey_points(SPACING)

    def gain(index: int) -> Array:
        rows = group.people[index].gain(points).reshape(3 * len(points), -1)
        return np.asarray(rows / group.units[index], float)

    products = np.zeros((3 * len(points), 3 * len(points)))
    loads = np.zeros((len(products), len(group.main)))
    for block in blocks(len(group.people), PEOPLE_AT_ONCE):
        some = range(len(group.people))[block]
        rows = np.hstack([gain(index) for index in some])
        products += gram(rows)
        loads += rows @ np.vstack([group.people[n].effect / group.units[n] for n in some])
    power_over_noise = np.median(
        [
            np.sum(person.effect**2) / (np.trace(noise) * np.trace(person.temporal))
            for person, noise in zip(group.people, group.noises, strict=True)
        ]
    )
    ridge = np.trace(products) / group.sizes.sum() / max(power_over_noise, 1)
    currents = solve(products + ridge * np.eye(len(products)), loads, assume_a="pos")
    people = [
        replace(person, window=(person.effect - unit * gain(index).T @ currents)[None])
        for index, (person, unit) in enumerate(zip(group.people, group.units, strict=True))
    ]
    return replace(group, people=people)
