"""Which channels to use, and the directions that projectors and the reference take out."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, listing
from quietfield.base.limits import MAX_CHANNELS, require_count
from quietfield.core.warning import silenced, warn
from quietfield.prepare.sensors.electrodes import own_positions
from quietfield.read.labels import bipolar_pairs, is_not_brain, match

GROUPS = {"meg": ("mag", "grad"), "mag": ("mag",), "grad": ("grad",), "eeg": ("eeg",)}
FLAT, SUSPECT, HUGE = 1e-6, 10.0, 1e3  # a channel's standard deviation over its type's median
# The largest plausible median standard deviation of each type.
_LARGEST = {"eeg": 0.02, "mag": 1e-7, "grad": 1e-5}  # in V, T and T/m

Selection = str | Sequence[str] | None


def types_of(info: mne.Info, names: Iterable[str]) -> Array:
    """The channels' types. MNE is asked once for each kind of sensor, which is much faster."""
    known: dict[tuple[int, int, int], str] = {}
    kinds = {}
    for row, channel in enumerate(info["chs"]):
        key = channel["kind"], channel["coil_type"], channel["unit"]
        if key not in known:
            known[key] = mne.channel_type(info, row)
        kinds[channel["ch_name"]] = known[key]
    return np.array([kinds[name] for name in names])


def rows_of(info: mne.Info, names: Sequence[str]) -> Array:
    found = match(names, info["ch_names"])
    return np.array([found[name] for name in names], dtype=int)


def pick(info: mne.Info, selection: Selection) -> list[str]:
    """The good channels of those types or names, sorted, so that their order cannot matter."""
    kinds = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    usable = {n: k for n, k in kinds.items() if k in GROUPS and n not in info["bads"]}
    wanted = (
        [selection] if isinstance(selection, str) else list(() if selection is None else selection)
    )
    wanted = wanted or ["meg" if {"mag", "grad"} & set(usable.values()) else "eeg"]
    names: set[str] = set()
    for entry in wanted:
        found = [n for n, kind in usable.items() if kind in GROUPS.get(entry, ()) or n == entry]
        if not found and entry not in info["bads"]:
            raise InputError(
                f"The recording has no good {entry!r} channel. Choose from meg, mag, grad and eeg; "
                f"its channel types are: {listing(sorted(set(kinds.values())))}."
            )
        names.update(found)
    strays = sorted(n for n in names if kinds[n] == "eeg" and n not in wanted and is_not_brain(n))
    if strays:
        warn("channels_not_eeg", channels=strays)
    require_count(len(names), MAX_CHANNELS, "channels", "Pick fewer.")
    return require_enough(sorted(names - set(strays)), "remain")


def likely_types(info: mne.Info, selection: Selection) -> set[str]:
    """The types that `pick` will give. It is left to `pick` to report what is wrong."""
    with silenced(), suppress(InputError):
        return set(types_of(info, pick(info, selection)).tolist())
    return set()


def shared(
    names: Sequence[str], others: Sequence[str], bads: Sequence[str], what: str
) -> list[str]:
    """Those of `names` that `what` also has, and does not mark bad."""
    found = match(names, others)
    kept = [name for name in names if name in found and others[found[name]] not in bads]
    require_enough(
        kept, f"of the data ({listing(names, 3)}) are good in {what} ({listing(others, 3)})"
    )
    if len(kept) < len(names):
        warn("channels_not_shared", channels=[n for n in names if n not in kept], what=what)
    return kept


def require_enough(names: list[str], how: str) -> list[str]:
    if len(names) < 4:
        raise InputError(
            f"Too few channels {how} to localize a source: only {len(names)}. Check the channels' "
            "names, types and bad marks."
        )
    return names


def deviations(pieces: Sequence[Array]) -> Array:
    """Each channel's standard deviation, about its mean in each piece."""
    squares = sum(np.var(piece - piece[:, :1], axis=1) * piece.shape[1] for piece in pieces)
    return np.asarray(np.sqrt(squares / sum(piece.shape[1] for piece in pieces)))


def relative_size(sizes: Array, types: Array) -> Array:
    """Each deviation over the median of its type; 1 throughout a type that never varies."""
    relative = np.ones(len(sizes))
    for kind in np.unique(types):
        own = sizes[types == kind]
        if own.any():
            relative[types == kind] = own / np.median(own[own > 0])
    return relative


def healthy(
    info: mne.Info, names: Sequence[str], sizes: Array, what: str, pieces: Sequence[Array] = (),
    places: dict[str, Array] | None = None,
) -> Array:  # fmt: skip
    """Which channels are neither flat nor absurdly large, given their deviations in `what`."""
    types = types_of(info, names)
    relative = relative_size(sizes, types)
    flat, huge = relative < FLAT, relative > HUGE
    eeg = np.flatnonzero((types == "eeg") & ~huge)
    if flat[eeg].sum() == 1:
        samples = np.hstack([piece[eeg, :2000] for piece in pieces[:10]]) if pieces else None
        places = own_positions(info) if places is None else places
        if _is_reference([places.get(names[i]) for i in eeg.tolist()], flat[eeg], samples):
            flat[eeg] = False
    if flat.any():
        warn("channels_flat", channels=np.array(names)[flat], what=what)
    if huge.any():
        warn("channels_huge", channels=np.array(names)[huge], factor=HUGE, what=what)
    for kind in np.unique(types):
        if (typical := np.median(sizes[types == kind])) > _LARGEST[kind]:
            warn("channels_in_other_unit", kind=kind, size=typical, what=what)
    return ~(flat | huge)


def name_reference(info: mne.Info, names: Sequence[str], sizes: Array) -> None:
    """Warn about a flat electrode among `names` that was kept as the reference."""
    for index in np.flatnonzero(relative_size(sizes, types_of(info, names)) < FLAT).tolist():
        warn("flat_reference_kept", channel=names[index])


def _is_reference(places: list[Array | None], flat: Array, samples: Array | None) -> bool:
    """Whether a channel of zeros is the reference electrode, and not a dead one.

    The reference's signal appears in all other channels, and resembles its neighbours as much as
    any electrode's does. With only a covariance this cannot be judged, so the channel is kept.
    """
    if samples is None:
        return True
    samples = samples - samples.mean(axis=1, keepdims=True)
    steps = np.diff(samples[~flat], axis=1)
    common = steps.mean(axis=0)
    known = np.array([place is not None for place in places])
    if common.std() < 0.3 * np.median((steps - common).std(axis=1)) or not known[flat].all():
        return False
    points = np.array([np.ravel(place)[:3] for place in places if place is not None])
    nearest = np.argsort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, 1:4]
    samples, flat = samples[known], flat[known]
    unlike = (samples - samples[nearest].mean(axis=1)).std(axis=1)
    others = unlike[~flat & ~flat[nearest].any(axis=1)]
    return bool(len(others) and unlike[flat][0] <= 1.25 * others.max())


def removed_directions(info: mne.Info, names: Sequence[str], projectors: Iterable[Any]) -> Array:
    """(channels, n): the projectors' vectors on these channels, and the EEG's common reference.

    Any referential EEG is re-referenced to the average, so its own reference cannot matter.
    """
    eeg = [name for name, kind in zip(names, types_of(info, names), strict=True) if kind == "eeg"]
    referential = set(eeg) - set(bipolar_pairs(info, eeg))
    columns = [np.array([[float(name in referential)] for name in names])]
    for projector in projectors:
        found = match(names, projector["data"]["col_names"])
        vectors = np.column_stack(
            [projector["data"]["data"], np.zeros(len(projector["data"]["data"]))]
        )
        columns.append(vectors[:, [found.get(name, -1) for name in names]].T)
    return np.hstack(columns)


def compensation_grade(info: mne.Info) -> int | None:
    meg = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    return int(info["chs"][meg[0]]["coil_type"]) >> 16 if len(meg) else None
