"""Where one more source, or a mirror pair, would explain the most of what a group's fit leaves."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.group.data import GroupData
from quietfield.group.lattice import lattice, log_density
from quietfield.group.model import MIRROR, Fit
from quietfield.head.grid import thin

SPACING = 0.012  # metres
RIDGE = 0.02  # of a place's mean gain: directions that are seen more weakly count for nothing


@cache
def _scanned() -> Array:
    """(pairs, 2): the numbers of lattice points on the right, and of their mirror images."""
    grid = lattice()
    right = np.flatnonzero((grid.points[:, 0] > 0) & (log_density(grid.points) > -1.5))
    right = right[thin(grid.points[right], SPACING)]
    return np.column_stack([right, grid.stencil(grid.points[right] * MIRROR + 1e-6)[0][:, 0]])


@dataclass(frozen=True, eq=False)
class Scan:
    """What a fit leaves, at each point on the right and its mirror image: 6 moments in all.

    `loads` (pairs, 6, people, modes) are the products of the gains with each person's residual.
    `products` (pairs, 6, 6) are those of the gains with each other, as the mean over people.
    """

    loads: Array
    products: Array

    @property
    def places(self) -> Array:
        """(pairs, 2, 3)."""
        right = lattice().points[_scanned()[:, 0]]
        return np.stack([right, right * MIRROR], axis=1)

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
    """Holds everyone's gains at the scanned points."""

    def __init__(self, group: GroupData) -> None:
        self.gains = []
        self.products = np.zeros((len(_scanned()), 6, 6))
        for person, own_unit in zip(group.people, group.units, strict=True):
            rows = person.gain(_scanned()).reshape(len(_scanned()), 6, -1) / np.float32(own_unit)
            self.gains.append(rows.reshape(-1, rows.shape[2]))
            self.products += gram(rows) / len(group.people)
        self.products += RIDGE * np.einsum("pii->p", self.products)[:, None, None] / 6 * np.eye(6)

    def scan(self, fit: Fit) -> Scan:
        """Each person's gains are taken without what the fit's own fields can make up for."""
        loads, known = [], []
        for rows, fitted, left in zip(self.gains, fit.gain, fit.residual, strict=True):
            basis = np.linalg.qr(fitted[:, : rows.shape[1]].T)[0]
            left = left[: rows.shape[1]] / np.linalg.norm(left)
            columns = np.hstack([left - basis @ (basis.T @ left), basis]).astype(np.float32)
            both = (rows @ columns).reshape(len(self.products), 6, -1)
            loads.append(both[..., : left.shape[1]])
            known.append(both[..., left.shape[1] :])
        taken = gram(np.concatenate(known, axis=2)) / len(known)
        return Scan(np.stack(loads, axis=2), self.products - taken)
