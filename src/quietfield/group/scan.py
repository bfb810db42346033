"""Where one more source, or a mirror pair, would explain the most of what a group's fit leaves."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.base.compute import blocks
from quietfield.base.small import trace
from quietfield.group.data import GroupData
from quietfield.group.lattice import lattice, log_density
from quietfield.group.model import MIRROR, Fit, at_places
from quietfield.head.grid import thin
from quietfield.head.patches import WIDTHS
from quietfield.model.source import new_sources

SPACING = 0.012  # metres
RIDGE = 0.02  # of a place's mean gain: directions that are seen more weakly count for nothing


@cache
def _scanned(extent: int) -> Array:
    """(pairs, 2): sources on the right, and their mirror images. A patch needs fewer places."""
    points = lattice().points
    right = points[(points[:, 0] > 0) & (log_density(points) > -1.5)]
    right = right[thin(right, WIDTHS[0] if extent else SPACING)]
    sources = at_places(new_sources(1), np.stack([right, right * MIRROR], axis=1))
    sources["extent"] = extent
    return sources


@dataclass(frozen=True, eq=False)
class Scan:
    """What a fit leaves, for each pair of `sources` (pairs, 2), which has 6 moments in all.

    `loads` (pairs, 6, people, modes) are the products of the gains with each person's residual.
    `products` (pairs, 6, 6) are those of the gains with each other, as the mean over people.
    """

    sources: Array
    loads: Array
    products: Array

    def singles(self) -> Array:
        """(pairs, 2): how much a source at each place explains alike in everyone."""
        return np.column_stack([self._explained(slice(0, 3)), self._explained(slice(3, 6))])

    def pairs(self) -> Array:
        """(pairs,): the same for sources on both sides."""
        return self._explained(slice(0, 6))

    def _explained(self, moments: slice) -> Array:
        """The power of the one set of moments that people share most, with either sign."""
        loads = self.loads[:, moments]
        root = np.linalg.inv(np.linalg.cholesky(self.products[:, moments, moments]))
        white = (root @ loads.reshape(*loads.shape[:2], -1)).reshape(loads.shape)
        each = white.swapaxes(2, 3).reshape(len(white), -1, white.shape[2])
        return np.asarray(np.linalg.eigvalsh(gram(each))[:, -1])


class Scanner:
    """Holds everyone's gains (people, pairs·6, components) for sources of one extent."""

    def __init__(self, group: GroupData, extent: int) -> None:
        self.sources = _scanned(extent)
        parts = (
            group.gains(self.sources[block].ravel(), sideways=0).astype(np.float32)
            for block in blocks(len(self.sources), 32)
        )
        people, components = group.data.shape[:2]
        self.gains = np.concatenate(list(parts), axis=1).reshape(people, -1, components)
        each = self.gains.reshape(people, len(self.sources), 6, components)
        self.products = gram(each).mean(axis=0, dtype=float)
        self.products += RIDGE * trace(self.products)[:, None, None] / 6 * np.eye(6)

    def scan(self, fit: Fit) -> Scan:
        """Each person's gains are taken without what the fit's own fields can make up for."""
        loads, known = [], []
        for rows, fitted, left in zip(self.gains, fit.gain, fit.residual, strict=True):
            basis = np.linalg.qr(fitted.T)[0]
            left = left / np.linalg.norm(left)
            columns = np.hstack([left - basis @ (basis.T @ left), basis]).astype(np.float32)
            both = (rows @ columns).reshape(len(self.products), 6, -1)
            loads.append(both[..., : left.shape[1]])
            known.append(both[..., left.shape[1] :])
        taken = gram(np.concatenate(known, axis=2)) / len(known)
        return Scan(self.sources, np.stack(loads, axis=2), self.products - taken)
