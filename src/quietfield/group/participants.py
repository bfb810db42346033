"""Checks who can take part: each person once, in the same unit, and no grand average."""

import re
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from quietfield.base.arrays import Array, digest, gram, unit
from quietfield.base.errors import InputError, listing
from quietfield.core.diagnostic import Diagnostic
from quietfield.group.person import Person, Processing, binning
from quietfield.read.labels import electrode

IS_GRAND = "it is a grand average, not one person's data"
OTHER_UNIT = 30.0  # times the others' size, or its inverse; people differ by far less
# Two fingerprints come from one recording if their correlation exceeds what a shared response can
# give, plus this many standard deviations of a chance correlation. Those of different real people
# correlate by up to about 0.2.
SHARED_RESPONSE, DEVIATIONS = 0.35, 4.0
STEP, FEWEST_STEPS, MOST_STEPS = (
    0.025,
    16,
    60,
)  # a fingerprint's bins: their length in s, and number
FEWEST_COMPONENTS = 8  # with fewer, a response that two people share could pass for a copy
_REPEAT = re.compile(
    r"(?<![a-z])((run|ses|sess|session|block|day|visit)[-_ ]?\d+|ses-[a-z0-9+]+)"
    r"|(?<=\d)[-_ ]?r\d+",
    re.I,
)


class Participant(Protocol):
    """The attributes that every kind of person's summary has. `Person` describes them."""

    @property
    def mark(self) -> Array: ...
    @property
    def identity(self) -> str: ...
    @property
    def levels(self) -> dict[str, list[float]]: ...
    @property
    def channels(self) -> tuple[str, ...]: ...
    @property
    def modality(self) -> str: ...
    @property
    def head(self) -> str: ...
    @property
    def own_mni(self) -> bool: ...
    @property
    def trials(self) -> tuple[float, ...]: ...
    @property
    def processing(self) -> Processing: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]: ...


def without_run(name: str) -> str:
    """A file's name or a label without the number of a run or a session."""
    return re.sub(r"([-_ ])[-_ ]+", r"\1", _REPEAT.sub("", name)).strip("-_ ")


def unfit(people: Mapping[str, Person]) -> dict[str, str]:
    """The people to leave out, with the reasons. Problems with no clear remedy raise an error."""
    require_each_once(people)
    causes: dict[str, str] = {}
    for check in (_copies, _grand_averages, in_other_units):
        causes |= check({label: each for label, each in people.items() if label not in causes})
    return causes


def require_each_once(people: Mapping[str, Participant]) -> None:
    """Refuse a person who is given twice.

    Names in headers count only if they tell people apart, since a lab's template often gives
    everyone the same name.
    """
    seen: dict[str, str] = {}
    named: dict[str, list[str]] = {}
    for label, person in people.items():
        if (first := seen.setdefault(digest(person.mark), label)) != label:
            raise InputError(f"{first} and {label} have the same data. Give each person once.")
        if person.identity:
            named.setdefault(person.identity, []).append(label)
    for labels in named.values():
        if len(labels) > 1 and len(named) >= 3:
            raise InputError(
                f"{listing(labels, 4)} name the same person in their headers (subject_info). To "
                "pool one person's runs, name them like sub-01_run-1 and sub-01_run-2. If they are "
                "different people, correct the headers."
            )


def _copies(people: Mapping[str, Person]) -> dict[str, str]:
    """People whose noise matches an earlier person's, even after cropping, filtering or scaling."""
    if len(people) < 2:
        return {}
    labels = list(people)
    prints = _fingerprints(list(people.values()))
    flat = prints.reshape(len(prints), -1)
    powers = np.sum(prints**2, axis=2)
    shared = powers @ (powers > 0).T  # each one's power on the channels that the other has
    present = (powers > 0).astype(float)
    values = np.maximum(gram(present) * prints.shape[2], 1)
    limits = SHARED_RESPONSE + DEVIATIONS / np.sqrt(values)
    alike = np.abs(gram(flat)) > limits * np.sqrt(shared * shared.T)
    return {
        labels[later]: f"it is the same recording as {labels[earlier]}, and a person counts once"
        for later, earlier in np.argwhere(np.tril(alike, -1))
    }


def _fingerprints(people: Sequence[Person]) -> Array:
    """(people, channels, bins): the effects, with all their singular values set to 1.

    The response, which people share, then counts for a few components, and each one's own noise
    for all the rest. Bins are long, so that the usual filters leave them much as they are.
    """
    first = max(person.times[0] for person in people)
    last = min(person.times[-1] for person in people)
    count = int(np.clip((last - first) / STEP, FEWEST_STEPS, MOST_STEPS))
    edges = np.linspace(first, last, count + 1)
    names = sorted({electrode(name) for person in people for name in person.channels})
    rows = {name: row for row, name in enumerate(names)}
    prints = np.zeros((len(people), len(names), count), np.float32)
    for own, person in zip(prints, people, strict=True):
        binned = person.mark @ binning(person.times, edges).T
        binned -= binned.mean(axis=1, keepdims=True)
        left, values, right = np.linalg.svd(binned, full_matrices=False)
        kept = values > 1e-4 * values[0]
        if kept.sum() >= FEWEST_COMPONENTS:
            own[[rows[electrode(name)] for name in person.channels]] = left[:, kept] @ right[kept]
    return prints


def _grand_averages(people: Mapping[str, Person]) -> dict[str, str]:
    """Those whose data are a weighted mean of the others'."""
    montages: dict[tuple[object, ...], list[str]] = {}
    for label, person in people.items():
        montages.setdefault((person.channels, len(person.times)), []).append(label)
    found = {}
    for labels in montages.values():
        marks = unit(np.array([people[label].mark.ravel() for label in labels], dtype=float) * 1e6)
        if 3 <= len(marks) <= marks.shape[1] / 3 and (index := _mean_among(marks)) is not None:
            found[labels[index]] = IS_GRAND
    return found


def _mean_among(marks: Array) -> int | None:
    """The index of the row that is a weighted mean of the others, if there is one.

    Such rows are linearly dependent, and the mean's weight is the only one of its sign.
    """
    values, vectors = np.linalg.eigh(gram(marks))
    if not values[0] < 1e-10 < 1e-7 < values[1]:
        return None
    weights = vectors[:, 0] * (np.abs(vectors[:, 0]) > 1e-3)
    alone = [own for own in (weights > 0, weights < 0) if own.sum() == 1]
    return int(alone[0].argmax()) if len(alone) == 1 else None


def in_other_units(people: Mapping[str, Participant]) -> dict[str, str]:
    """Those with a type of sensor, in any condition, far larger or smaller than the others'."""
    found: dict[str, str] = {}
    for kind in sorted({kind for person in people.values() for kind in person.levels}):
        levels = {label: p.levels[kind] for label, p in people.items() if kind in p.levels}
        usual = np.quantile(list(levels.values()), 0.5, axis=0, method="lower")
        odd = {}
        for label, own in levels.items():
            ratio = max(own / usual, key=lambda each: abs(np.log(each)))
            if not 1 / OTHER_UNIT < ratio < OTHER_UNIT:
                odd[label] = (
                    f"{max(ratio, 1 / ratio):,.0f} times {'larger' if ratio > 1 else 'smaller'}"
                )
        if 3 * len(odd) > len(levels):
            raise InputError(
                f"The {kind} data of {listing(odd, 6)} are about {next(iter(odd.values()))} than "
                "those of the others, so some files are in another unit. Give all in V, T and T/m."
            )
        found |= {
            label: f"its {kind} data are {how} than the others', so they are probably in another "
            "unit. Give all in V, T and T/m"
            for label, how in odd.items()
        }
    return found
