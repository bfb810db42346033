"""Whether and when a group has an effect: the cluster test over space and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.details import MaximumTest
from quietfield.group import clusters, magnitude
from quietfield.group.contrasts import is_difference
from quietfield.group.lattice import grey_points, lattice
from quietfield.group.permutation import PermutationTest
from quietfield.group.person import TEST_SPACING, Person

NEIGHBOURS = 1.3 * TEST_SPACING  # metres
MAGNITUDE_SHARE = 0.2  # of the false alarm rate, for the test that needs no common polarity


@dataclass(frozen=True, eq=False)
class Detection:
    """One significant cluster. `effects` (components, points, bins) are zero outside it, and have
    the length t inside. With `is_magnitude` it was found without a common polarity."""

    contrast: int
    p_value: float
    mass: float
    effects: Array
    is_magnitude: bool

    @property
    def strengths(self) -> Array:
        """(points, bins): t within the cluster."""
        return np.asarray(np.linalg.norm(self.effects, axis=0))

    @property
    def bins(self) -> slice:
        inside = np.flatnonzero(self.strengths.any(axis=0))
        return slice(int(inside[0]), int(inside[-1]) + 1)

    def reaches(self, places: Array) -> Array:
        """Which of the places (n, 3) lie beside a point of the cluster."""
        points = lattice().points[grey_points(TEST_SPACING)][self.strengths.any(axis=1)]
        return np.asarray(np.linalg.norm(places[:, None] - points, axis=2).min(1) <= TEST_SPACING)


@dataclass(frozen=True, eq=False)
class ClusterTest:
    """`p_values` has each contrast's, and `time_p_values` that of the best cluster in each bin.

    `threshold` is the t that forms clusters. `with_magnitude` says whether a test that needs no
    common polarity was among those made.
    """

    detections: list[Detection]
    p_values: list[float]
    time_p_values: Array
    record: MaximumTest
    threshold: float
    with_magnitude: bool


def detect(
    people: Sequence[Person],
    filters: Sequence[Array],
    effects: Sequence[Sequence[Array]],
    test: PermutationTest,
) -> ClusterTest:
    """Test each contrast's `effects`, which has each person's (components, bins).

    `filters` has each person's (points, 3, components). All p-values are corrected over space,
    time and the contrasts.
    """
    n_bins = effects[0][0].shape[1]
    adjacency = _adjacency(n_bins)
    families = []
    kinds = []
    for contrast, own in enumerate(effects):
        values = np.empty((len(people), len(filters[0]), n_bins, 3), np.float32)
        for row, rows, effect in zip(values, filters, own, strict=True):
            row[:] = (rows @ (1e9 * effect).astype(np.float32)).mT
        sizes = _magnitudes(people, filters, values, contrast, test)
        for each in (values, sizes):
            if each is not None:
                flat = equalised(each, test).reshape(len(people), len(filters[0]) * n_bins, -1)
                families.append(clusters.cluster_masses(test, flat, adjacency))
                kinds.append((contrast, each is sizes))
    shares = [MAGNITUDE_SHARE if is_magnitude else 1 for _, is_magnitude in kinds]
    cluster_p_values, _, record = clusters.corrected(test, families, shares)
    detections = []
    in_time = np.ones((len(effects), n_bins))
    for (contrast, is_magnitude), found, own_p in zip(
        kinds, families, cluster_p_values, strict=True
    ):
        labels = found.labels
        if is_magnitude and not is_difference(people[0].weights[contrast]):
            labels = np.where(found.effects[0] > 0, labels, -1)  # a fall below baseline is none
        labels = _trimmed(labels.reshape(-1, n_bins), own_p <= test.false_alarm_rate).ravel()
        p_values = np.append(own_p, 1.0)[labels]
        in_time[contrast] = np.minimum(in_time[contrast], p_values.reshape(-1, n_bins).min(axis=0))
        directions = found.effects / np.maximum(np.linalg.norm(found.effects, axis=0), 1e-30)
        for label in np.unique(labels[p_values <= test.false_alarm_rate]):
            inside = directions * found.t_values * (labels == label)
            inside = inside.reshape(len(inside), -1, n_bins)
            mass = float(found.masses[label])
            detections.append(Detection(contrast, float(own_p[label]), mass, inside, is_magnitude))
    return ClusterTest(
        sorted(detections, key=lambda each: (each.is_magnitude, -each.mass)),
        in_time.min(axis=1).tolist(),
        in_time.min(axis=0),
        record,
        families[0].threshold,
        any(is_magnitude for _, is_magnitude in kinds),
    )


def _trimmed(labels: Array, significant: Array) -> Array:
    """The `labels` (points, bins), without the thin ends of the `significant` clusters.

    Chance alone puts `FORMING_P` of the points above the threshold, so a cluster gains a few bins
    at each end that are only noise. Its mass and p-value count them, but its times do not.
    """
    labels = labels.copy()
    for label in np.flatnonzero(significant):
        counts = np.sum(labels == label, axis=0)
        wide = np.flatnonzero(counts >= min(clusters.FORMING_P * len(labels), counts.max() / 3))
        for end in (labels[:, : wide[0]], labels[:, wide[-1] + 1 :]):
            end[end == label] = -1
    return labels


def equalised(values: Array, test: PermutationTest) -> Array:
    """Scale each person's values (people, ...) in place to unit size, if only the mean is modelled.

    Everyone then weighs alike, and no sign flip changes the scale. Beside covariates it would bend
    their linear effects.
    """
    if not test.design.nuisance.size:
        for own in values:
            own /= np.linalg.norm(own) or 1
    return values


@cache
def _adjacency(n_bins: int) -> clusters.Adjacency:
    points = lattice().points[grey_points(TEST_SPACING)]
    return clusters.with_steps(clusters.within(points, NEIGHBOURS), n_bins)


def _magnitudes(
    people: Sequence[Person],
    filters: Sequence[Array],
    currents: Array,
    contrast: int,
    test: PermutationTest,
) -> Array | None:
    """(people, points, bins), for the mean of a group in which everyone has MEG and a baseline.

    These measures grow with a person's ratio of signal to noise, so they cannot compare people.
    """
    if test.design.effect is not None or not all("MEG" in person.modality for person in people):
        return None
    if not is_difference(people[0].weights[contrast]):
        sizes = [person.above_baseline.get(str(contrast)) for person in people]
        return None if any(own is None for own in sizes) else np.array(sizes)
    if not all(person.variances.size for person in people):
        return None
    return np.array(
        [
            magnitude.along_own_response(own.mT, rows @ mean_response(person, contrast))
            for person, rows, own in zip(people, filters, currents, strict=True)
        ]
    )


def mean_response(person: Person, contrast: int) -> Array:
    """(components, bins): the response that gives the person's own polarity for that contrast."""
    if not is_difference(person.weights[contrast]):
        return np.asarray(person.effects[contrast])
    weights = magnitude.polarity_weights(person.weights, person.variances)[contrast]
    return np.tensordot(weights, person.window, 1)
