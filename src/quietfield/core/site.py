"""A place at which the user expects a source."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, require_choice
from quietfield.core.source import CHI2_95

FRAMES = ("head", "mri", "mni", "mni152")
FARTHEST, WIDEST = 0.25, 0.05  # metres: the limits on a coordinate in any frame, and on a spread


@dataclass(frozen=True)
class Site:
    """A source at a given place. The result gives the probability that it is active.

    Attributes:
        position: x, y and z, in metres.
        frame: `mni152`, `mni` (MNI305), `mri` or `head`.
        spread: The radius in metres within which the source may move, with a prior probability of
            95 %. With 0 it stays at its position.
        mirrored: True adds a second site, at the mirror image in the other hemisphere.
    """

    position: Sequence[float] | Array
    frame: str = "mni152"
    spread: float = 0.0
    mirrored: bool = False

    def __post_init__(self) -> None:
        try:
            position, spread = np.array(self.position, dtype=float), float(self.spread)
        except (TypeError, ValueError):
            position, spread = np.zeros(0), 0.0
        if position.shape != (3,) or not np.isfinite(position).all():
            raise InputError(
                f"A site needs three numbers for its position and one for its spread, not "
                f"{self.position!r} and {self.spread!r}."
            )
        object.__setattr__(self, "position", tuple(position.tolist()))
        object.__setattr__(self, "spread", spread)
        object.__setattr__(self, "mirrored", bool(self.mirrored))
        require_choice("frame", self.frame, FRAMES)
        named = "({:g}, {:g}, {:g})".format(*position)
        if np.abs(position).max() > FARTHEST:
            raise InputError(
                f"The site at {named} lies outside any head. Its position is probably in mm or cm: "
                "give it in metres, such as (0.046, -0.019, 0.008)."
            )
        if not 0 <= spread <= WIDEST:
            raise InputError(
                f"The site at {named} has a spread of {spread:g} m. Give it in metres, from 0 to "
                f"{WIDEST:g}."
            )

    @property
    def deviation(self) -> float:
        """The prior standard deviation of the source's position along each axis, in metres."""
        return float(self.spread / np.sqrt(CHI2_95))
