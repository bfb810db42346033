"""People's lead fields in MNI152, for dipoles and for wide patches."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from quietfield.anatomy import grey
from quietfield.base.arrays import Array, digest
from quietfield.group.lattice import lattice
from quietfield.head.patches import Patches


@dataclass(frozen=True)
class LeadTables:
    """The different tables among some people, whose sensors are taken side by side.

    Each of the `values` is (points, 3, sensors) at the lattice's points, and has one of the `keys`.
    People with one montage and no digitised head have the same table. `columns` has, for each
    person, the indices of their own sensors among all.
    """

    keys: tuple[str, ...]
    values: list[Array] = field(compare=False)
    columns: list[Array] = field(compare=False)

    @classmethod
    def of(cls, tables: Sequence[Array]) -> "LeadTables":
        keys = list(map(digest, tables))
        distinct = dict(zip(keys, tables, strict=True))
        widths = [table.shape[2] for table in distinct.values()]
        parts = np.split(np.arange(sum(widths)), np.cumsum(widths[:-1]))
        columns = dict(zip(distinct, parts, strict=True))
        return cls(tuple(distinct), list(distinct.values()), [columns[key] for key in keys])

    @property
    def patches(self) -> Patches:
        return _patches(self)

    def gain(self, sources: Array, sideways: float) -> Array:
        """(sources, 3, all sensors), as `Patches.gain` gives it."""
        positions, extents = sources["position"], sources["extent"]
        numbers, weights = lattice().stencil(positions)
        about = np.concatenate([table[numbers] for table in self.values], axis=-1)
        dipoles = np.einsum("pc,pcxs->pxs", weights, about.astype(float))
        return (
            self.patches.gain(positions, extents, dipoles, sideways) if extents.any() else dipoles
        )


@lru_cache(maxsize=2)  # every cluster is fitted with the tables of all people and of a sample
def _patches(tables: LeadTables) -> Patches:
    """Their fields are kept in half precision, as the tables are."""
    anatomy, fields = grey.in_template(np.eye(4)), []
    for table in tables.values:
        own = Patches.of(anatomy, partial(lattice().between, table.astype(np.float32)))
        fields.append(own.fields.astype(np.float16))
    return own._replace(fields=np.concatenate(fields, axis=-1))
