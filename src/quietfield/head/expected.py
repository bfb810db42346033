"""Where anatomy expects sources."""

from dataclasses import dataclass

from quietfield.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Anatomy:
    """`density` is the chance of a source for each m³, on a lattice in MNI152.

    `to_mni` leads there from the head frame, in metres, and `to_cell` on to the lattice's indices.
    """

    density: Array
    to_cell: Array
    to_mni: Array
