"""Warnings about channels and electrodes."""

from quietfield.base.errors import listing, option
from quietfield.report.diagnostics.catalogue import wording

_UNITS = {"eeg": ("V", "µV or mV"), "mag": ("T", "fT or pT"), "grad": ("T/m", "fT/cm")}


@wording
def channels_wild(channels: list[str]) -> str:
    return f"Left out these channels, which have artefacts in many trials: {listing(channels)}."


@wording
def channels_unlike_others(channels: list[str], inverted: list[str]) -> str:
    polarity = f" The polarity of {listing(inverted)} appears to be inverted." * bool(inverted)
    return (
        "Left out these channels, whose signals are unlike what the other channels predict: "
        f"{listing(channels)}.{polarity}"
    )


@wording
def channel_fits_poorly(channel: str, share: float) -> str:
    return (
        f"{channel} fits worst: this one channel has {share:.0%} of the power that the sources "
        "leave unexplained, and may have displaced them. Check its signal, its polarity and its "
        f"position. If it is faulty, mark it bad ({option('bad', python='in the info')})."
    )


@wording
def channels_not_eeg(channels: list[str]) -> str:
    return (
        "Left out these channels, which are typed as EEG but named as something else: "
        f"{listing(channels)}."
    )


@wording
def channels_not_shared(channels: list[str], what: str) -> str:
    return f"Left out these channels, which are missing or bad in {what}: {listing(channels)}."


@wording
def flat_reference_kept(channel: str) -> str:
    return (
        f"{channel} is flat, so it is assumed to be the EEG's reference, and is kept. If it is a "
        "dead channel, mark it bad."
    )


@wording
def channels_flat(channels: list[str], what: str) -> str:
    return f"Left out these channels, which are flat in {what}: {listing(channels, 30)}."


@wording
def channels_huge(channels: list[str], factor: float, what: str) -> str:
    return (
        f"Left out these channels, which are over {factor:.0f} times too large in {what}: "
        f"{listing(channels, 30)}."
    )


@wording
def channels_in_other_unit(kind: str, size: float, what: str) -> str:
    return (
        f"The {kind} channels vary by {size:.2g} {_UNITS[kind][0]} in {what}: the values are "
        f"probably in {_UNITS[kind][1]}. Amplitudes will be wrong by that factor until you convert "
        "them."
    )


@wording
def electrodes_standard() -> str:
    return (
        "The recording has no electrode positions, so those of a standard head are used. Expect "
        f"errors of a centimetre or more; use {option('montage')} with measured positions."
    )


@wording
def channels_without_position(channels: list[str]) -> str:
    return f"Left out these channels, for lack of a position: {listing(channels, 30)}."


@wording
def electrodes_other_axes_kept() -> str:
    return (
        "To judge by their labels, the recording's electrodes have other axes than x right, y "
        "forward and z up. They were not turned, because other positions are given in the same "
        "frame. Convert them, or the source may lie in the wrong place."
    )


@wording
def electrodes_moved_to_fiducials() -> str:
    return (
        "The recording's fiducials show that its electrodes have other axes or another origin than "
        "the head frame. They were moved into the head frame, and the results are in that frame."
    )


@wording
def electrodes_axes_unchecked(source: str) -> str:
    return (
        f"{source} has neither fiducials nor standard labels, so its axes cannot be checked. They "
        "are assumed to be x right, y forward and z up."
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
        f"{source} has electrodes far from where their labels belong, however the axes are turned. "
        "Check that names and positions are in the same order."
    )


@wording
def electrodes_turned(source: str) -> str:
    return (
        f"{source} has other axes than x right, y forward and z up, to judge by its labels. The "
        "electrodes were turned to those axes, which the results use too."
    )


@wording
def electrodes_other_origin(source: str, distance_mm: float, moved: bool) -> str:
    done = (
        ("was moved to the typical position")
        if moved
        else "was left there, because a head model is given"
    )
    return (
        f"{source} has no fiducials, and its origin lies {distance_mm:.0f} mm from that of a head "
        f"frame, between the ears. The origin {done}. For true head coordinates, add the positions "
        "of LPA, Nasion and RPA."
    )
