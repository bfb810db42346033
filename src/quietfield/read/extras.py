"""Facts from a file that MNE's Info has no place for. They are kept in `info["temp"]`."""

from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Extras:
    """Additional facts about a recording.

    `unread` are channels that are in the file but were not read. `references` are those of channels
    that have their own. `band` has the edges in Hz of the EEG's filter, if each channel states its
    own. `head_points` are in the head frame. `bin` is an ERPLAB average's number, from 1.
    """

    unread: list[str] = field(default_factory=list)
    references: dict[str, str] = field(default_factory=dict)
    band: tuple[float, float] | None = None
    head_points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    bin: int | None = None


def extras(info: mne.Info) -> Extras:
    return own if isinstance(own := info.get("temp"), Extras) else Extras()


def add_extras(info: mne.Info, **more: Any) -> None:
    info["temp"] = replace(extras(info), **more)
