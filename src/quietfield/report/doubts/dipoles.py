"""Doubts about what `bayes` and `dipole-fit` found."""

from quietfield.base.errors import coordinates, in_python, option
from quietfield.report.doubts.catalogue import wording


@wording
def not_converged(steps: int, r_hat: float, ess: float) -> str:
    return (
        f"The chains did not converge in {steps:,} steps each (R-hat {r_hat:.2f}, effective sample "
        f"size {ess:.0f}). Do not trust the probabilities and regions. Give the number of sources "
        f"({option('sources', python='n_sources=')}), shorten the "
        f"window{in_python(', or raise max_steps', ', or try dipole-fit')}."
    )


@wording
def calibration_off() -> str:
    return "The result is not calibrated, as asked. Real background will show up as sources."


@wording
def not_calibrated(needed: int, windows: int) -> str:
    return (
        f"The result is not calibrated: that needs {needed} windows of noise or 8 trials, and "
        f"there are {windows} windows. Sources have no p-value and may be background, and regions "
        "may be too small. Give single trials or a longer recording of noise."
    )


@wording
def large_dipole_fails_test(position_mm: list[float]) -> str:
    return (
        f"A dipole at ({coordinates(position_mm)}) mm in the head frame only just fails the test, "
        "and is too large for an error of the head. It may be a source that the count leaves out; "
        "more trials would tell."
    )


@wording
def sources_not_significant(count: int, false_alarm_rate: float) -> str:
    return (
        f"{count} of the sources that were asked for do not stand out from the noise (p > "
        f"{false_alarm_rate:g})."
    )


@wording
def count_at_bound(most: int) -> str:
    return f"The number of sources reached its bound of {most}. There may be more."


@wording
def source_at_edge() -> str:
    return (
        "A source lies at the edge of the brain. It may be an artefact, or the sphere may be "
        "misplaced."
    )


@wording
def dipoles_fit_poorly(ratio: float, with_misfit: bool) -> str:
    allowed = " and the usual misfit" * with_misfit
    return (
        f"What is left after the fit has {ratio:.2g} times the power of the noise{allowed}. A few "
        "dipoles may not suit these data, or the noise or the head model may be wrong."
    )


@wording
def midline_may_be_pair(positions_mm: list[list[float]]) -> str:
    first, second = map(coordinates, positions_mm)
    return (
        f"A source near the midline may stand for one on each side. Two at ({first}) and "
        f"({second}) mm fit better, but not by enough to count; its region holds both."
    )


@wording
def courses_smoothed(splines: int) -> str:
    return (
        f"The window holds more detail in time than {splines} splines can follow, so the time "
        "courses are smoothed. Shorten the window."
    )
