"""Warnings about channels and electrodes."""

from quietfield.base.errors import listing, option
from quietfield.report.diagnostics.catalogue import wording

_UNITS = {"eeg": ("V", "µV or mV"), "mag": ("T", "fT or pT"), "grad": ("T/m", "fT/cm")}


@wording
def channels_wild(channels: list[str]) -> str:
    return f"Left out, for artefacts in many trials: {listing(channels)}."


@wording
def channels_unlike_others(channels: list[str], inverted: list[str]) -> str:
    polarity = f" The polarity of {listing(inverted)} appears to be inverted." * bool(inverted)
    return f"Left out, as unlike what the other channels predict: {listing(channels)}.{polarity}"


@wording
def channel_fits_poorly(channel: str, share: float) -> str:
    return (
        f"{channel} fits worst: this one channel holds {share:.0%} of what the sources leave "
        "unexplained, and may have moved them. Check its signal, its polarity and its position. If "
        f"it is faulty, mark it bad ({option('bad', python='in the info')})."
    )


@wording
def channels_not_eeg(channels: list[str]) -> str:
    return f"Left out, as they are typed as EEG but named as something else: {listing(channels)}."


@wording
def channels_not_shared(channels: list[str], what: str) -> str:
    return f"Left out, as missing or bad in {what}: {listing(channels)}."


@wording
def flat_reference_kept(channel: str) -> str:
    return f"{channel} is flat, and is kept as the EEG's reference. If it is dead, mark it bad."


@wording
def channels_flat(channels: list[str], what: str) -> str:
    return f"Left out, as flat in {what}: {listing(channels, 30)}."


@wording
def channels_huge(channels: list[str], factor: float, what: str) -> str:
    return f"Left out, as over {factor:.0f} times too large in {what}: {listing(channels, 30)}."


@wording
def channels_in_other_unit(kind: str, size: float, what: str) -> str:
    return (
        f"The {kind} channels vary by {size:.2g} {_UNITS[kind][0]} in {what}: the values are "
        f"probably in {_UNITS[kind][1]}. Amplitudes will be wrong by that factor until you convert."
    )


@wording
def electrodes_standard() -> str:
    return (
        "The recording has no electrode positions, so those of a standard head are used. Expect "
        f"errors of a centimetre or more; use {option('montage')} with measured positions."
    )


@wording
def channels_without_position(channels: list[str]) -> str:
    return f"Left out, for lack of a position: {listing(channels, 30)}."


@wording
def electrodes_other_axes_kept() -> str:
    return (
        "To judge by their labels, the recording's electrodes have other axes than x right, y "
        "forward and z up. They were left so, as other positions are given in the same frame. "
        "Convert them, or the source may lie in the wrong place."
    )


@wording
def electrodes_moved_to_fiducials() -> str:
    return (
        "The recording's fiducials show that its electrodes have other axes or another origin "
        "than the head frame. They were moved there, and the results are in that frame."
    )


@wording
def electrodes_axes_unchecked(source: str) -> str:
    return (
        f"{source} has neither fiducials nor standard labels, so its axes cannot be checked. They "
        "are taken as x right, y forward and z up."
    )


@wording
def electrodes_stray(source: str, channels: list[str]) -> str:
    return f"{source} has positions far from the head, which are not used: {listing(channels)}."


@wording
def electrodes_on_unit_sphere(source: str) -> str:
    return f"{source} has electrodes on a unit sphere. A head radius of 95 mm is assumed."


@wording
def electrodes_unlike_labels(source: str) -> str:
    return (
        f"{source} has electrodes far from where their labels belong, in any axes. Check that "
        "names and positions are in the same order."
    )


@wording
def electrodes_turned(source: str) -> str:
    return (
        f"{source} has other axes than x right, y forward and z up, to judge by its labels. The "
        "electrodes were turned to those, and the results are in them."
    )


@wording
def electrodes_other_origin(source: str, distance_mm: float, moved: bool) -> str:
    done = "was moved to a usual one" if moved else "was left there, as the head model is given"
    return (
        f"{source} has no fiducials, and its origin lies {distance_mm:.0f} mm from that of a head "
        f"frame, between the ears. It {done}. For true head coordinates, add the positions of LPA, "
        "Nasion and RPA."
    )
