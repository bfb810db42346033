"""Warnings about the head model, and where it lies."""

import math

from quietfield.base.errors import coordinates, listing, option
from quietfield.report.diagnostics.catalogue import wording


@wording
def stray_head_points(count: int, total: int, limit_mm: float) -> str:
    return (
        f"{count} of {total} head points are outliers, over {limit_mm:.0f} mm from the sphere "
        "fitted to the rest, and were left out."
    )


@wording
def sphere_guessed(center_mm: list[float], radius_mm: float) -> str:
    return (
        "Too few points were digitised on the scalp to fit a sphere, so a typical sphere is used: "
        f"centre ({coordinates(center_mm)}) mm, radius {radius_mm:.0f} mm. Give "
        f"{option('origin_mm', python='a sphere')} or a head model ({option('head')}) if you know "
        "better."
    )


@wording
def head_of_child(size: float) -> str:
    return (
        f"The head is {size:.0%} of the template's size, which suggests a child. The template is "
        "an adult's head, scaled down. A child's skull conducts better, so EEG sources will come "
        f"out too shallow. A BEM for that age ({option('head')}) would be more accurate."
    )


@wording
def template_fits_poorly(residual_mm: float, fitted_to: str) -> str:
    return (
        f"The template fits poorly: a distance of {residual_mm:.0f} mm remains at {fitted_to}. "
        "Check the electrodes' positions and the fiducials."
    )


@wording
def forward_other_head_position() -> str:
    return (
        "The forward solution was computed for another head position than the data's. Compute it "
        "again for this recording."
    )


@wording
def forward_other_sensors(count: int, total: int, distance_mm: float) -> str:
    return (
        f"The forward solution has {count} of {total} sensors in other positions or directions "
        f"than the recording, up to {distance_mm:.0f} mm away. Compute it again for this recording."
    )


@wording
def electrodes_off_scalp(distance_mm: float, head: str) -> str:
    return (
        f"Many electrodes lie {distance_mm:.0f} mm or more from the scalp of {head}. Check that "
        "the head model is this person's, and that the transform and the electrodes' coordinate "
        "frame are right."
    )


@wording
def head_points_off_scalp(residual_mm: float, fitted_to: str) -> str:
    return (
        f"The head points lie {residual_mm:.0f} mm from the subject's scalp, after alignment by "
        f"{fitted_to}. Check that the MRI is this person's, and check {option('trans')}."
    )


@wording
def device_frame_is_head() -> str:
    return (
        "The device-to-head transform is the identity, so positions are in the device's "
        "coordinates, not the head's."
    )


@wording
def sensors_under_scalp(count: int) -> str:
    return f"{count} sensors lie under the scalp. Check the head position."


@wording
def electrodes_off_sphere(distance_mm: float) -> str:
    return (
        f"The electrodes lie {distance_mm:.0f} mm from the sphere's surface. A sphere fitted to "
        "them would be more accurate."
    )


@wording
def cortex_outside_head(share: float, distance_mm: float) -> str:
    return (
        f"{share:.0%} of the cortex lies over {distance_mm:.0f} mm outside the head model's brain. "
        "Those points are given the lead field of the nearest point inside. Check the transform, "
        "and that the head model is this person's."
    )


@wording
def areas_unnamed(file: str, codes: list[int]) -> str:
    return (
        f"{file} has no name for the atlas's codes {listing(codes, 6)}. Those areas are named by "
        "their number."
    )


@wording
def atlas_without_table(file: str) -> str:
    return (
        f"FreeSurfer's lookup table does not fit all codes of {file}, so those areas are named by "
        "their number. Put a table of codes and names in the same folder, with the atlas's file "
        "name and the ending .tsv or .txt."
    )


@wording
def brain_off_head_points(height_mm: float) -> str:
    where = "through" if height_mm < 0 else "below"
    return (
        f"The transform between head and MRI puts the brain {abs(height_mm):.0f} mm {where} the "
        "digitised scalp, so positions can be centimetres off. Check that it is this person's and "
        f"not inverted ({option('trans')})."
    )


@wording
def transform_shifted(shift_mm: list[float]) -> str:
    return (
        f"The digitised head points lie about {math.hypot(*shift_mm):.0f} mm from where the "
        f"transform between head and MRI puts the head, by ({coordinates(shift_mm)}) mm. Positions "
        f"can be off by as much. Coregister again, and give that transform ({option('trans')}) or "
        "make the forward solution with it."
    )


@wording
def subject_of_child(size: float) -> str:
    return (
        f"The head is {size:.0%} of an adult's size, which suggests a child, but its surfaces were "
        "given the conductivity of an adult's skull. A child's skull conducts better, so EEG "
        f"sources will come out too shallow. A BEM for that age ({option('head')}) would be more "
        "accurate."
    )


@wording
def source_outside_head(number: int, distance_mm: float) -> str:
    return (
        f"Source {number} lies {distance_mm:.0f} mm outside the scalp in MNI space, so its "
        "anatomical area means nothing. Either it is an artefact, or the head model or a transform "
        "is wrong."
    )
