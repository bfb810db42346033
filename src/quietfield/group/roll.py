"""Who takes part: each person once, and no grand average."""

from collections.abc import Mapping

import numpy as np

from quietfield.base.arrays import Array, digest, gram, unit
from quietfield.base.errors import InputError
from quietfield.group.person import Person

IS_GRAND = "it is a grand average, and no person"


def sums_of_others(people: Mapping[str, Person]) -> list[str]:
    """Those whose data are a weighted mean of the others'. The same data twice are refused."""
    seen: dict[str, str] = {}
    montages: dict[tuple[object, ...], list[str]] = {}
    for label, person in people.items():
        if (twin := seen.setdefault(digest(person.mark), label)) != label:
            raise InputError(f"{twin} and {label} have the same data. Give each person once.")
        montages.setdefault((person.channels, len(person.times)), []).append(label)
    found = []
    for labels in montages.values():
        marks = unit(np.array([people[label].mark.ravel() for label in labels], dtype=float) * 1e6)
        if 3 <= len(marks) <= marks.shape[1] / 3 and (index := _mean_among(marks)) is not None:
            found.append(labels[index])
    return found


def _mean_among(marks: Array) -> int | None:
    """If the rows add up to nothing, the mean has the one weight of the other sign."""
    values, vectors = np.linalg.eigh(gram(marks))
    if not values[0] < 1e-10 < 1e-7 < values[1]:
        return None
    weights = vectors[:, 0] * (np.abs(vectors[:, 0]) > 1e-3)
    alone = [own for own in (weights > 0, weights < 0) if own.sum() == 1]
    return int(alone[0].argmax()) if len(alone) == 1 else None
