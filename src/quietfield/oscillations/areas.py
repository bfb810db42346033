"""One spatial filter for each area of an atlas, and how much the areas leak into each other."""

from dataclasses import dataclass, field, replace

import numpy as np

from quietfield.anatomy.atlas import Atlas, template_atlas
from quietfield.anatomy.cortex import template_cortex
from quietfield.anatomy.spaces import from_head
from quietfield.anatomy.zones import not_cortex
from quietfield.base.arrays import Array, gram, matrix_power, strongest, transform
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError, option
from quietfield.base.limits import require_count, require_memory
from quietfield.core.source import peak_sign
from quietfield.head.grid import thin, typical_spacing
from quietfield.head.model import BLOCK_POINTS, Field
from quietfield.noise.model import even_rows
from quietfield.prepare.setup import Setup

PATCH = 1e-4  # m²: an area's signal is the moment of a patch of cortex of this size
CORTEX_AREA = 0.16  # m², which the points of a volume share evenly
DEPTH = 0.8  # the exponent of the depth weights, as MNE's default
LAMBDA2 = 1 / 30  # the regularisation, which is weaker than MNE's default for averages
INSEPARABLE = 0.8  # two areas are inseparable if leakage alone correlates them this much
MOST_AREAS = 500
PROBE_SPACING = 0.008  # metres


@dataclass(frozen=True, eq=False)
class Probes:
    """Test dipoles throughout the areas, at `points` (n, 3) in MNI152, with area indices `labels`.

    `fields` (n, directions, signals) is each dipole's contribution to the areas' signals, up to a
    common factor.
    """

    points: Array = field(repr=False)
    labels: Array = field(repr=False)
    fields: Array = field(repr=False)

    def through(self, weights: Array) -> "Probes":
        fields = self.fields @ (weights.T / np.abs(weights).max())
        return replace(self, fields=fields.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Areas:
    """The areas of an atlas, as these sensors see them.

    `centres` (areas, 3) are in MNI152, in metres. Suppose that all points of the brain were equally
    and independently active. `leakage` (areas, areas) is then the correlation of two areas'
    signals, and `own_share` the share of a signal's power that arises in its own area. `painted`
    has the area's number for each vertex of fsaverage5, or −1.
    """

    atlas: str
    names: list[str]
    centres: Array = field(repr=False)
    leakage: Array = field(repr=False)
    own_share: Array = field(repr=False)
    painted: Array = field(repr=False)
    probes: Probes = field(repr=False)

    @property
    def separable(self) -> Array:
        """(areas, areas): whether the sensors tell the two apart. False on the diagonal."""
        return np.asarray(np.abs(self.leakage) < INSEPARABLE)


@dataclass(frozen=True, eq=False)
class AreaFields:
    """The part of the head model that the filters need. It does not depend on the data.

    All fields are projected by `rows` (rank, channels), which apply the projectors and give all
    sensors equal weight. `uniform` (areas + 1, rank, rank) is the covariance that each area gives
    if each cm² of it has an independent moment of variance 1; the last is for the points in no
    area. `weighted` is the same with depth weights.
    """

    atlas: str
    names: list[str]
    positions: Array  # of the areas' centres, in the head frame
    centres: Array
    painted: Array
    rows: Array
    uniform: Array
    weighted: Array
    probes: Probes

    @classmethod
    def of(cls, setup: Setup) -> "AreaFields":
        atlas = setup.atlas or template_atlas(setup.frames, brainstem=False)
        names, labels = _labelled(setup, atlas)
        points, cortex, rows = setup.grid, setup.head.cortex, even_rows(setup.noise)
        require_count(len(names), MOST_AREAS, "areas", f"Choose a coarser {option('atlas')}.")
        require_memory(len(names) * len(rows) ** 2, "The areas' fields", "Choose a coarser atlas.")
        if cortex is None:
            sizes = np.full(len(points), CORTEX_AREA / len(points))
        else:
            sizes = cortex.areas[cortex.used] * cortex.areas.sum() / cortex.areas[cortex.used].sum()
        lead = Field.of(setup.head.model, rows)
        some = lead.at(points[:: len(points) // 256 + 1])[1]
        largest = float(np.sum(some**2, axis=(1, 2)).max())
        covariances = np.zeros((2, len(names) + 1, len(rows), len(rows)), np.float32)

        def add(label: int) -> None:
            members = np.flatnonzero(labels == label)
            for block in blocks(len(members), BLOCK_POINTS):
                gain = (lead.at(points[members[block]])[1] / np.sqrt(largest)).astype(np.float32)
                depth = np.maximum(np.sum(gain**2, axis=(1, 2)), 0.01) ** -DEPTH
                variances = sizes[members[block]] / PATCH / 3
                for total, weights in zip(covariances, (variances, variances * depth), strict=True):
                    scaled = gain * np.sqrt(weights, dtype=np.float32)[:, None, None]
                    total[label] += gram(scaled.reshape(-1, len(rows)).T)

        parallel_map(add, [*range(len(names)), -1])
        positions = np.array([points[labels == n].mean(axis=0) for n in range(len(names))])
        to_mni152, named = from_head(setup.frames, "mni152"), np.flatnonzero(labels >= 0)
        probed = named[thin(points[named] + 0.5 * labels[named, None], PROBE_SPACING)]  # by area
        fields = lead.at(points[probed])[1] / np.sqrt(largest)
        return cls(
            atlas=atlas.title,
            names=names,
            positions=positions,
            centres=transform(to_mni152, positions),
            painted=_painted(transform(from_head(setup.frames, "mni"), points), labels),
            rows=rows / np.sqrt(largest),
            uniform=covariances[0],
            weighted=covariances[1],
            probes=Probes(transform(to_mni152, points[probed]), labels[probed], fields),
        )

    def filters(self, covariance: Array) -> tuple[Array, Areas]:
        """The filters (areas, channels) for data with that covariance (channels, channels).

        The currents are the depth-weighted minimum norm, R·Gᵀ·(G·R·Gᵀ + λ)⁻¹, with free
        orientations. An area's signal is the first principal component of its currents. Its
        filter w is divided by its gain, √(w·U·wᵀ), for the covariance U of a uniformly active
        brain. Such a brain then has the same power in every area, however deep or large that is.
        """
        rank = len(self.rows)
        data = self.rows @ covariance @ self.rows.T
        model = self.weighted.sum(axis=0, dtype=float)
        inverse = np.linalg.inv(model / np.trace(model) + LAMBDA2 / rank * np.eye(rank))
        seen = (inverse @ matrix_power(data / np.trace(data), 0.5)).astype(np.float32)

        def principal(area: Array) -> Array:
            pattern = area @ seen
            return np.asarray(inverse @ (pattern @ strongest(seen.T @ pattern, 1)[1][:, 0]))

        weights = np.array(parallel_map(principal, self.weighted[:-1]))
        uniform = self.uniform.sum(axis=0, dtype=float)
        weights /= np.sqrt(np.vecdot(weights @ uniform, weights))[:, None]
        weights *= [[peak_sign(own)] for own in weights @ self.rows]
        own_share = [w @ area @ w for w, area in zip(weights, self.uniform, strict=False)]
        leakage = weights @ uniform @ weights.T
        areas = Areas(
            self.atlas,
            self.names,
            self.centres,
            leakage,
            np.array(own_share),
            self.painted,
            self.probes.through(weights),
        )
        return weights @ self.rows, areas


def _labelled(setup: Setup, atlas: Atlas) -> tuple[list[str], Array]:
    """The names of the areas that hold source points, and each point's area, or −1."""
    codes = atlas._of_nodes(setup.grid)
    others = set() if setup.head.cortex is None else not_cortex(atlas.names.values(), atlas.zones)
    kept = [code for code, name in atlas.names.items() if code in codes and name not in others]
    if len(kept) < 2:
        raise InputError(
            f"Only {len(kept)} of the areas of {atlas.title} hold points of the source space. "
            f"Check the atlas and the head model, or give {option('source_space', 'volume')}."
        )
    labels = np.full(len(codes), -1)
    for number, code in enumerate(kept):
        labels[codes == code] = number
    return [atlas.names[code] for code in kept], labels


def _painted(points: Array, labels: Array) -> Array:
    """Each template vertex's label: that of the nearest labelled point, in MNI305."""
    from scipy.spatial import KDTree

    apart, nearest = KDTree(points[labels >= 0]).query(template_cortex().points)
    is_near = apart <= 1.5 * typical_spacing(points)
    return np.where(is_near, labels[labels >= 0][nearest], -1).astype(np.int16)
