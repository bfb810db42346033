"""Warnings about events, trials and the samples of a recording."""

from quietfield.base.errors import listing, option
from quietfield.report.diagnostics.catalogue import bands, wording


@wording
def events_outside(count: int, total: int, length_s: float) -> str:
    return (
        f"{count} of {total} events lie outside the recording, which is {length_s:.6g} s long, and "
        "were left out. Check that they belong to it, and the unit of their times."
    )


@wording
def events_near_end(count: int, total: int) -> str:
    return f"{count} of {total} events lie too near an end of the recording, and were left out."


@wording
def events_in_bad_stretch(count: int, total: int) -> str:
    return (
        f"{count} of {total} events have an epoch that overlaps a stretch marked bad or a "
        "discontinuity, and were left out."
    )


@wording
def baseline_holds_response(count: int, total: int, events: list[str]) -> str:
    return (
        f"For {count} of {total} events the baseline and noise contain the response to an earlier "
        f"event ({listing(events, 4)}), so baseline correction subtracts that response from the "
        f"window. Choose quieter times with {option('noise_window', python='noise=')}."
    )


@wording
def events_doubted(count: int, total: int) -> str:
    return f"{count} of {total} events have warnings of their own, which the table lists."


@wording
def events_crowded(count: int, total: int) -> str:
    return (
        f"{count} of {total} events follow another mark so closely that their baseline contains "
        "the response to that mark. The noise is estimated only from the baselines of the other "
        "events."
    )


@wording
def conditions_other_filters(bands_hz: list[list[float]]) -> str:
    return (
        f"The two conditions have different filters ({bands(bands_hz)}), so what they share does "
        "not cancel. Filter both alike."
    )


@wording
def conditions_other_head_positions(distance_mm: float) -> str:
    return (
        f"The head positions of the two conditions lie {distance_mm:.0f} mm apart, so what they "
        "share does not cancel. Bring both to one position."
    )


@wording
def conditions_other_sensors(eeg: bool, distance_mm: float) -> str:
    return (
        f"The {'electrodes' if eeg else 'sensors'} of the two conditions lie in different places, "
        f"up to {distance_mm:.0f} mm apart, so what the conditions share does not cancel and can "
        "be mistaken for a source. Localize each by itself, or interpolate both to one placement."
    )


@wording
def channels_jump(time_s: float) -> str:
    return (
        f"The channels jump together at {time_s:.6g} s, as after a pause. Each such jump is "
        "treated as a discontinuity, and nothing is filtered across it."
    )


@wording
def filter_longer_than_epochs() -> str:
    return "The filter is longer than the epochs, and distorts them. Filter the continuous data."


@wording
def window_partly_bad(samples: int) -> str:
    return f"{samples} samples of the window are annotated as bad, and were left out."


@wording
def baseline_across_cut() -> str:
    return (
        "The recording has a discontinuity between the baseline and the window's far end, so the "
        "channels' offsets may differ between them. Choose a baseline nearer the window with "
        f"{option('baseline')}."
    )


@wording
def offsets_without_baseline() -> str:
    return (
        "The channels have large offsets and there is no baseline to subtract. Give a baseline, or "
        "apply a high-pass filter."
    )


@wording
def reject_unused(what: str) -> str:
    return f"There are no single {what}, so the limits of {option('reject')} were not used."


@wording
def trials_over_limits(trials: list[int], channels: list[str], total: int, what: str) -> str:
    return (
        f"Left out {len(trials)} of {total} {what}, which are over the limits for rejection. "
        f"{_culprits(trials, channels)}"
    )


@wording
def trials_wild(trials: list[int], channels: list[str], total: int, what: str) -> str:
    return (
        f"Left out {len(trials)} of {total} {what}, which have artefacts far larger than the other "
        f"data ({option('reject', 'none', 'reject=None')} keeps them). "
        f"{_culprits(trials, channels)}"
    )


@wording
def active_shielding() -> str:
    return "A recording was made with active shielding. Maxwell-filter it before use."


@wording
def grand_average_meg() -> str:
    return (
        "A grand average keeps the head position of its first person, so sources from its MEG are "
        "misplaced unless all heads were moved to one position. Localize each person's average."
    )


@wording
def head_moved(distance_mm: float, error_mm: float) -> str:
    return (
        f"The head has moved: its tracking channels put it up to {distance_mm:.0f} mm from the "
        f"position in the header, and sources may be off by {error_mm:.0f} mm. Compensate for the "
        "movement, or update the head position."
    )


@wording
def eeg_steps_too_large(step_uv: float) -> str:
    return (
        f"The EEG changes by {step_uv:.0f} µV from one sample to the next, far more than EEG on "
        "the scalp does. Check its unit, and that it is not a Laplacian (CSD), which gives wrong "
        "sources."
    )


def _culprits(trials: list[int], channels: list[str]) -> str:
    each = (f"{trial} ({channel})" for trial, channel in zip(trials, channels, strict=True))
    return f"Their indices, counted from 0, each with its worst channel: {listing(each)}."
