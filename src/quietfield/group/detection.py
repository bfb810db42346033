"""Whether and when a group has an effect: the cluster test over space and time.

Each contrast's currents are tested as they are, and again after temporal whitening by the variation
between people. The first test suits a strong effect in few people. The second finds an effect that
is hidden under larger patterns which differ from person to person, as most late effects are. MEG is
also tested without assuming a common polarity. The p-values are corrected over all these tests.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from quietfield.base.arrays import Array, gram, spectrum
from quietfield.core.details import MaximumTest
from quietfield.group import clusters, magnitude
from quietfield.group.contrasts import is_difference
from quietfield.group.lattice import grey_points, lattice
from quietfield.group.permutation import PermutationTest
from quietfield.group.person import TEST_SPACING, Person
from quietfield.read.labels import electrode

NEIGHBOURS = 1.3 * TEST_SPACING  # metres
FLOOR = 0.005  # of the total variance: weaker patterns are not amplified by the whitening
LIKE_SENSORS = 0.8
MAGNITUDE_SHARE = 0.2  # of the false alarm rate, for the test that needs no common polarity


@dataclass(frozen=True, eq=False)
class Detection:
    """One significant cluster.

    `effects` (components, points, bins) are zero outside it, and have the length t inside. With
    `is_magnitude`, it was found without assuming a common polarity.
    """

    contrast: int
    p_value: float
    effects: Array
    is_magnitude: bool

    @property
    def strengths(self) -> Array:
        """(points, bins): t within the cluster."""
        return np.asarray(np.linalg.norm(self.effects, axis=0))

    @property
    def mass(self) -> float:
        return float(self.strengths.sum())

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

    `threshold` is the t that forms clusters. `with_magnitude` and `with_whitening` say which
    further tests were made.
    """

    detections: list[Detection]
    p_values: list[float]
    time_p_values: Array
    record: MaximumTest
    threshold: float
    with_magnitude: bool
    with_whitening: bool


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
    # The residue of a common response depends on the sensors, and whitening would amplify it.
    with_whitening = test.design.effect is None or _have_like_sensors(people)
    families = []
    kinds = []  # each family's contrast, and the family whose effects describe its clusters
    shares = []
    for contrast, own in enumerate(effects):
        values = np.empty((len(people), len(filters[0]), n_bins, 3), np.float32)
        for row, rows, effect in zip(values, filters, own, strict=True):
            row[:] = (rows @ (1e9 * effect).astype(np.float32)).mT
        sizes = _magnitudes(people, filters, values, contrast, test)
        families.append(_masses(values, test))
        kinds.append((contrast, False, families[-1]))
        shares.append(1.0)
        if with_whitening:
            families.append(_masses(_whitened(values, test), test))
            kinds.append(kinds[-1])
            shares.append(1.0)
        if sizes is not None:
            families.append(_masses(sizes, test))
            kinds.append((contrast, True, families[-1]))
            shares.append(MAGNITUDE_SHARE)
    cluster_p_values, _, record = clusters.corrected(test, families, shares)
    detections: list[Detection] = []
    in_time = np.ones((len(effects), n_bins))
    for (contrast, is_magnitude, plain), found, own_p in zip(
        kinds, families, cluster_p_values, strict=True
    ):
        labels = found.labels
        if is_magnitude and not is_difference(people[0].weights[contrast]):
            # A fall below baseline is no response.
            labels = np.where(found.effects[0] > 0, labels, -1)
        labels = _trimmed(labels.reshape(-1, n_bins), own_p <= test.false_alarm_rate)
        p_values = np.append(own_p, 1.0)[labels]
        in_time[contrast] = np.minimum(in_time[contrast], p_values.min(axis=0))
        lengths = plain.t_values / np.maximum(np.linalg.norm(plain.effects, axis=0), 1e-30)
        scaled = (plain.effects * lengths).reshape(-1, *labels.shape)
        for label in np.unique(labels[p_values <= test.false_alarm_rate]):
            new = Detection(contrast, float(own_p[label]), scaled * (labels == label), is_magnitude)
            detections = _joined(detections, new)
    return ClusterTest(
        sorted(detections, key=lambda each: (each.is_magnitude, -each.mass)),
        in_time.min(axis=1).tolist(),
        in_time.min(axis=0),
        record,
        families[0].threshold,
        any(is_magnitude for _, is_magnitude, _ in kinds),
        with_whitening,
    )


def _have_like_sensors(people: Sequence[Person]) -> bool:
    """Whether everyone has nearly all of the channels that anyone has."""
    channels = [{electrode(name) for name in person.channels} for person in people]
    return min(map(len, channels)) >= LIKE_SENSORS * len(set().union(*channels))


def _masses(values: Array, test: PermutationTest) -> clusters.ClusterMasses:
    """For `values` (people, points, bins, ...)."""
    n_people, n_points, n_bins = values.shape[:3]
    flat = equalised(values, test).reshape(n_people, n_points * n_bins, -1)
    return clusters.cluster_masses(test, flat, _adjacency(n_bins))


def _whitened(values: Array, test: PermutationTest) -> Array:
    """The currents (people, points, bins, 3), whitened in place by their second moments.

    Those are summed over people and bins, after the nuisance is removed. No sign flip or reordering
    of people changes them, so the test stays valid.
    """
    values[:] = test.design.without_nuisance(values)
    n_points, n_bins = values.shape[1:3]
    moments = sum(gram(own.mT.reshape(-1, n_bins)) for own in values)
    variances, patterns = spectrum(np.asarray(moments))
    ratios = variances / (FLOOR * variances.sum() or 1)
    whitener = (patterns / np.sqrt(1 + ratios)) @ patterns.T
    for own in values:
        own[:] = (whitener @ own.mT.reshape(-1, n_bins)).reshape(n_points, 3, n_bins).mT
    return values


def _joined(detections: list[Detection], new: Detection) -> list[Detection]:
    """Add `new`, merging it with any cluster that covers half of the shorter one's times.

    This merges what the plain and the whitened test both found, and the lobes of one source.
    """
    for other in detections:
        ours, theirs = new.bins, other.bins
        shared = min(ours.stop, theirs.stop) - max(ours.start, theirs.start)
        shorter = min(ours.stop - ours.start, theirs.stop - theirs.start)
        is_alike = (other.contrast, other.is_magnitude) == (new.contrast, new.is_magnitude)
        if is_alike and 2 * shared >= shorter:
            effects = np.where(new.strengths > 0, new.effects, other.effects)
            both = replace(new, p_value=min(new.p_value, other.p_value), effects=effects)
            return _joined([each for each in detections if each is not other], both)
    return [*detections, new]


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
    """Scale each person's values (people, ...) in place to unit norm, if only the mean is modelled.

    Everyone then has equal weight, and no sign flip changes the scale. With covariates, scaling
    would distort their linear effects.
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
    """Polarity-free measures (people, points, bins), if everyone has MEG and a baseline.

    They grow with a person's signal-to-noise ratio, so they can test the mean, but cannot compare
    people.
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
