"""Subtracts the response that the nuisance model explains, before an effect is tested.

People's inverse operators depend on their sensors, heads and noise, so the same response gives
different currents in each person. If the operators differ between groups, that looks like an
effect. Once the common response is subtracted, the rest has a mean of zero under any operator.
Groups with different sensors are thus compared only on what both sets of sensors can measure.
"""

import numpy as np
from scipy.linalg import solve

from quietfield.base.arrays import Array, gram
from quietfield.base.compute import blocks
from quietfield.group.data import GroupData
from quietfield.group.lattice import grey_points

SPACING = 0.02  # metres between the dipoles that model the common response
PEOPLE_AT_ONCE = 32


def deviations(group: GroupData, nuisance: Array) -> list[Array]:
    """Each person's effect (components, bins), minus the fields of minimum-norm fits to everyone.

    There is one fit for each of the orthonormal columns of `nuisance` (people, columns). In that
    fit, a person's currents are the common ones times their value in the column. No fit uses the
    tested covariate. Each is regularised by a typical person's signal-to-noise ratio. With less
    regularisation it would also explain true differences between groups whose sensors differ.
    """
    points = grey_points(SPACING)
    effects = [person.effect for person in group.people]
    power_over_noise = np.median(
        [
            np.sum(effect**2) / (np.trace(noise) * np.trace(person.temporal))
            for effect, person, noise in zip(effects, group.people, group.noises, strict=True)
        ]
    )

    def gain(index: int) -> Array:
        rows = group.people[index].gain(points).reshape(3 * len(points), -1)
        return np.asarray(rows / group.units[index], float)

    for column in nuisance.T:
        products = np.zeros((3 * len(points), 3 * len(points)))
        loads = np.zeros((len(products), len(group.main)))
        for block in blocks(len(effects), PEOPLE_AT_ONCE):
            some = range(len(effects))[block]
            rows = np.hstack([column[n] * gain(n) for n in some])
            products += gram(rows)
            loads += rows @ np.vstack([effects[n] / group.units[n] for n in some])
        ridge = np.trace(products) / group.sizes.sum() / max(power_over_noise, 1)
        currents = solve(products + ridge * np.eye(len(products)), loads, assume_a="pos")
        effects = [
            effect - column[n] * group.units[n] * gain(n).T @ currents
            for n, effect in enumerate(effects)
        ]
    return effects
