"""Cluster-mass inference over features with a given adjacency (Maris and Oostenveld 2007).

Features whose t passes a threshold form a cluster with those neighbours whose effect points the
same way, which for single values means the same sign. A cluster's mass is the sum of its t. Its
p-value is the share of permutations whose largest cluster has at least that mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import kernel
from quietfield.core.details import MaximumTest
from quietfield.group.permutation import PermutationTest

FORMING_P = 0.05  # the uncorrected p-value at which a feature joins a cluster
Adjacency = Any  # a SciPy sparse matrix (features, features), as MNE's cluster tests take it


@dataclass(frozen=True, eq=False)
class ClusterMasses:
    """The clusters of one array, and the largest mass in each permutation (`maxima`).

    `labels` has each feature's index into `masses`, or −1. `effects` (components, features) point
    as the effect does, so for single values `effects[0]` has the sign of t.
    """

    t_values: Array
    effects: Array
    threshold: float
    labels: Array
    masses: Array
    maxima: Array


def cluster_masses(
    test: PermutationTest, values: Array, adjacency: Adjacency, t_power: int = 1
) -> ClusterMasses:
    """For `values` (people, features) or (people, features, k).

    A mass sums t to the power `t_power`, as in MNE. A higher one favours focal effects.
    """
    from scipy.sparse import csr_array
    from scipy.special import fdtri

    graph = csr_array(adjacency)
    graph = csr_array(graph + graph.T)
    starts, neighbours = graph.indptr.astype(np.int32), graph.indices.astype(np.int32)
    # The three directions of a current have unequal variances, so they count as about two.
    dimensions = test.design.tested.shape[1] * min(values[0, 0].size, 2)
    residual = test.design.degrees_of_freedom * min(values[0, 0].size, 2)
    threshold = float(np.sqrt(fdtri(dimensions, residual, 1 - FORMING_P)))

    def labelled(t_values: Array, effects: Array) -> tuple[Array, Array]:
        labels = np.empty(values.shape[1], np.int32)
        largest = np.zeros(len(t_values))
        heights = np.ascontiguousarray(t_values if t_power == 1 else t_values**t_power)
        directions = np.ascontiguousarray(effects)
        lowest = threshold**t_power
        _label(heights, directions, lowest, starts, neighbours, labels, labels.copy(), largest)
        return largest, labels

    t_values, effects, maxima = test.run(values, lambda *both: labelled(*both)[0])
    labels = labelled(t_values[None], effects[:, None])[1]
    masses = np.bincount(labels[labels >= 0], t_values[labels >= 0] ** t_power)
    return ClusterMasses(t_values, effects, threshold, labels, masses, maxima)


@kernel
def _label(
    t_values: Array,
    effects: Array,
    threshold: float,
    starts: Array,
    neighbours: Array,
    labels: Array,
    stack: Array,
    largest: Array,
) -> None:
    """Flood-fill each draw's clusters. `labels` is left as those of the last draw."""
    for draw in range(len(t_values)):
        heights = t_values[draw]
        for feature in range(len(labels)):
            labels[feature] = -2 if heights[feature] > threshold else -1
        count = 0
        for seed in range(len(labels)):
            if labels[seed] != -2:
                continue
            labels[seed] = count
            stack[0] = seed
            waiting = 1
            mass = 0.0
            while waiting:
                waiting -= 1
                here = stack[waiting]
                mass += heights[here]
                for edge in range(starts[here], starts[here + 1]):
                    there = neighbours[edge]
                    if labels[there] != -2:
                        continue
                    agreement = 0.0
                    for axis in range(len(effects)):
                        agreement += effects[axis, draw, here] * effects[axis, draw, there]
                    if agreement > 0:
                        labels[there] = count
                        stack[waiting] = there
                        waiting += 1
            largest[draw] = max(largest[draw], mass)
            count += 1


def corrected(
    test: PermutationTest, families: Sequence[ClusterMasses], shares: Sequence[float] | None = None
) -> tuple[list[Array], list[float], MaximumTest]:
    """The p-value of each cluster and of each family, corrected over all families.

    A family is one array that was tested, such as one contrast. Its masses are divided by its own
    critical mass, at its share of the false alarm rate (by default all of it). The strongest family
    is then tested against the largest mass of all families, the next against that of the rest, and
    so on (step-down; Westfall and Young 1993). So a strong effect costs the others no power. The
    record is that of the first step.
    """
    tops = np.array([family.masses.max(initial=0) for family in families])
    scales = np.ones(len(families))
    for index, family in enumerate(families if len(families) > 1 else ()):
        rate = test.false_alarm_rate * (1 if shares is None else shares[index])
        everyone = np.append(test.null(family.maxima).values, tops[index])
        scales[index] = max(np.quantile(everyone, 1 - rate), family.threshold)
    maxima = np.array([family.maxima for family in families]) / scales[:, None]
    order = np.argsort(-tops / scales, kind="stable")
    of_clusters = [np.zeros(0)] * len(families)
    of_families = [1.0] * len(families)
    floor = 0.0
    for step, index in enumerate(order):
        null = test.null(maxima[order[step:]].max(axis=0))
        masses = families[index].masses / scales[index]
        of_clusters[index] = np.maximum([null.p_value(mass) for mass in masses], floor)
        floor = of_families[index] = float(of_clusters[index].min(initial=1))
    record = test.null(maxima.max(axis=0)).record([np.max(tops / scales)])
    return of_clusters, of_families, record


def within(points: Array, distance: float) -> Adjacency:
    """The adjacency of points (n, 3) that are at most `distance` apart."""
    from scipy.sparse import coo_array
    from scipy.spatial import KDTree

    pairs = KDTree(points).query_pairs(distance, output_type="ndarray")
    return coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(points), len(points)))


def with_steps(adjacency: Adjacency, n_steps: int) -> Adjacency:
    """The adjacency of a flattened array (features, steps), such as places × times."""
    from scipy.sparse import eye_array, kronsum

    return kronsum(eye_array(n_steps, k=min(1, n_steps - 1)), adjacency, "csr")
