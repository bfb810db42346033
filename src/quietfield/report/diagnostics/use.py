"""Warnings about what is done with a result, and how a study runs."""

from quietfield.base.errors import listing
from quietfield.report.diagnostics.catalogue import wording


@wording
def filters_other_placement(eeg: bool, distance_mm: float) -> str:
    what = "placement of the electrodes" if eeg else "head position or placement of the sensors"
    return (
        f"The filters were made for another {what}: those of these data lie up to "
        f"{distance_mm:.0f} mm away, so the time courses belong to other points in the brain. "
        "Localize on these data, and use those filters."
    )


@wording
def filters_other_maxwell() -> str:
    return (
        "Either these data or those that the filters were made from were Maxwell-filtered, but not "
        "both. Localize on data that were prepared alike."
    )


@wording
def filters_other_projector(projectors: list[str]) -> str:
    return (
        f"The filters were made without the projector {listing(projectors, 3)}, which was applied "
        "to these data. It shrinks and mixes the time courses. Localize with the same projectors."
    )


@wording
def nifti_not_written(cause: str) -> str:
    return f"No NIfTI file was written: {cause}"


@wording
def scheduler_without_workers(address: str) -> str:
    return (
        f"The scheduler at {address} has no workers, and the study waits for some. Start them, or "
        "stop the study and run it without --scheduler."
    )


@wording
def trials_were_fitted(events: list[str]) -> str:
    return (
        f"The dipoles were fitted to these same trials ({listing(events, 4)}) in this window, so a "
        "test of their amplitudes against zero, or against trials that were not fitted, is biased. "
        "This result lacks the fields that are needed to fit them again without each trial. "
        "Localize the epochs again."
    )


@wording
def trials_source_weak(sources: list[int]) -> str:
    return (
        f"Source {listing(sources)} does not stand out in a part of the trials. Each trial is "
        "measured with a dipole fitted to the other trials. That dipole may lie elsewhere or have "
        "the other sign, so these amplitudes underestimate the source. The amplitudes of atlas "
        "areas do not have this problem."
    )


@wording
def grand_average_not_counted(job: str) -> str:
    return f"{job} is a grand average, so it is not counted among the people."


@wording
def filters_noisy(positions: list[int], ratio: float) -> str:
    return (
        f"The field of position {listing(positions)} is nearly a sum of the other positions' and "
        f"sources' fields. Separating them amplifies the noise up to {ratio:.0f} times. Give fewer "
        "positions, or ones that lie further apart."
    )


@wording
def waveforms_left_out(condition: str, cause: str) -> str:
    return f"The condition {condition} has no waveforms: {cause}"


@wording
def waveforms_too_many_events(count: int, most: int) -> str:
    return (
        f"The file has {count} kinds of event, which is more than the limit of {most}, so only the "
        "trials that were localized have waveforms. For others, use the result's filters in Python."
    )
