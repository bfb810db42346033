"""Warnings about the head model, and where it lies."""

import math

from quietfield.base.errors import coordinates, listing, option
from quietfield.report.diagnostics.catalogue import wording


@wording
def stray_head_points(count: int, total: int, limit_mm: float) -> str:
    return (
        f"{count} of {total} head points are outliers, over {limit_mm:.0f} mm from the rest's "
        "sphere, and were left out."
    )


@wording
def sphere_guessed(center_mm: list[float], radius_mm: float) -> str:
    return (
        "Too few points were digitised on the scalp to fit a sphere, so a usual one is taken: "
        f"centre ({coordinates(center_mm)}) mm, radius {radius_mm:.0f} mm. Give "
        f"{option('origin_mm', python='a sphere')} or a head model ({option('head')}) if you know "
        "better."
    )


@wording
def head_of_child(size: float) -> str:
    return (
        f"The head is {size:.0%} of the template's size, as a child's is. The template is an "
        "adult's, scaled down; a child's skull conducts better, so EEG sources come out too "
        f"shallow. A BEM for that age ({option('head')}) would suit better."
    )


@wording
def template_fits_poorly(residual_mm: float, fitted_to: str) -> str:
    return (
        f"The template fits poorly: {residual_mm:.0f} mm remain at {fitted_to}. Check the "
        "electrodes' positions and the fiducials."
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
        "the head model is this person's, the transform, and the electrodes' frame."
    )


@wording
def head_points_off_scalp(residual_mm: float, fitted_to: str) -> str:
    return (
        f"The head points lie {residual_mm:.0f} mm from the subject's scalp, by {fitted_to}. Check "
        f"that the MRI is this person's, and {option('trans')}."
    )


@wording
def device_frame_is_head() -> str:
    return "The device-to-head transform is the identity, so positions are the device's."


@wording
def sensors_under_scalp(count: int) -> str:
    return f"{count} sensors lie under the scalp. Check the head position."


@wording
def electrodes_off_sphere(distance_mm: float) -> str:
    return (
        f"The electrodes lie {distance_mm:.0f} mm from the sphere's surface. A fitted sphere would "
        "suit better."
    )


@wording
def cortex_outside_head(share: float, distance_mm: float) -> str:
    return (
        f"{share:.0%} of the cortex lies over {distance_mm:.0f} mm outside the head model's brain, "
        "and has the fields of the nearest place inside. Check the transform, and that the head "
        "model is this person's."
    )


@wording
def areas_unnamed(file: str, codes: list[int]) -> str:
    return (
        f"{file} has no name for the atlas's codes {listing(codes, 6)}. They are called by number."
    )


@wording
def atlas_without_table(file: str) -> str:
    return (
        f"FreeSurfer's names do not fit all codes of {file}, so those areas are called by number. "
        "Put a table of codes and names beside it, with its name and the ending .tsv or .txt."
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
        f"The head is {size:.0%} of an adult's size, as a child's is, but its surfaces were given "
        "an adult's skull. A child's conducts better, so EEG sources come out too shallow. A BEM "
        f"for that age ({option('head')}) would suit better."
    )


@wording
def source_outside_head(number: int, distance_mm: float) -> str:
    return (
        f"Source {number} lies {distance_mm:.0f} mm outside the scalp in MNI space, so its area "
        "means nothing. It is an artefact, or the head model or a transform is wrong."
    )
