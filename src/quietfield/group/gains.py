"""A person's lead field in MNI152, for dipoles and for wide patches."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from quietfield.anatomy import grey
from quietfield.base.arrays import Array, digest
from quietfield.group.lattice import lattice
from quietfield.head.patches import Patches


@dataclass(frozen=True)
class LeadTable:
    """`values` (points, 3, sensors) are at the lattice's points. Equal tables have one `key`."""

    key: str
    values: Array = field(compare=False)

    @cached_property
    def patches(self) -> Patches:
        return _patches(self)

    def gain(self, sources: Array, sideways: float) -> Array:
        """(sources, 3, sensors), as `Patches.gain` gives it."""
        positions, extents = sources["position"], sources["extent"]
        dipoles = lattice().between(self.values, positions).astype(float)
        return (
            self.patches.gain(positions, extents, dipoles, sideways) if extents.any() else dipoles
        )


def shared(tables: Sequence[Array]) -> list[LeadTable]:
    """People with one montage and no digitised head get the same object."""
    known: dict[str, LeadTable] = {}
    keyed = (LeadTable(digest(table), table) for table in tables)
    return [known.setdefault(each.key, each) for each in keyed]


@lru_cache(maxsize=8)  # each cluster of a group is fitted with the same tables
def _patches(table: LeadTable) -> Patches:
    """Their fields are kept in half precision, as the table's are."""
    values = table.values.astype(np.float32)
    found = Patches.of(grey.in_template(np.eye(4)), lambda at: lattice().between(values, at))
    return found._replace(fields=found.fields.astype(np.float16))
