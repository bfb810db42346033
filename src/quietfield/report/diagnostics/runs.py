"""Warnings about several runs of one person."""

from quietfield.report.diagnostics.catalogue import wording


@wording
def runs_other_conditions(runs: list[int], names: list[str]) -> str:
    return (
        f"Runs {runs[0]} and {runs[1]} are named as different conditions ({names[0]} and "
        f"{names[1]}), and were averaged as runs of one condition. If they are different "
        "conditions, localize each by itself."
    )


@wording
def runs_other_filters(run: int, bands_hz: list[list[float]]) -> str:
    first, other = (f"{low:.3g}–{high:.4g} Hz" for low, high in bands_hz)
    return (
        f"Run 1 has the passband {first}, and run {run} has {other}, so their waveforms differ. "
        "Filter all runs alike."
    )


@wording
def runs_other_head(run: int, distance_mm: float) -> str:
    return (
        f"The head points or electrodes of run {run} put the brain {distance_mm:.0f} mm from its "
        "position in run 1. The runs may be of different people, or one has wrong fiducials. "
        "Positions are given in the head frame of run 1."
    )


@wording
def runs_share_trials(runs: list[int]) -> str:
    return (
        f"Runs {runs[0]} and {runs[1]} have much of their noise in common, so they probably "
        "contain the same trials. Those trials count twice, which makes p-values and regions too "
        "small. Give each trial once."
    )


@wording
def runs_disagree(run: int, ratio: float, correlation: float) -> str:
    return (
        f"The response in run {run} is unlike that in the rest: they correlate by "
        f"{correlation:z.2f}, and their difference has {ratio:.0f} times the power of the noise. "
        "Check that the runs are of one person and one condition, that their head positions are "
        "right, and that the window holds no artefact."
    )
