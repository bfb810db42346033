"""Type aliases for what users may give."""

from collections.abc import Mapping
from typing import TypeAlias

import mne

from quietfield.base.atomic import PathLike

Data: TypeAlias = mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw
Window: TypeAlias = tuple[float | None, float | None]
Trans: TypeAlias = mne.transforms.Transform | PathLike | None
MontageLike: TypeAlias = mne.channels.DigMontage | PathLike | None
Reject: TypeAlias = Mapping[str, float] | str | None
Found: TypeAlias = Data | list[mne.Evoked]  # what a file holds
