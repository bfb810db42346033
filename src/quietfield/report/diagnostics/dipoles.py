"""Warnings about what `bayes` and `dipole-fit` found."""

from quietfield.base.errors import coordinates, in_python, option
from quietfield.report.diagnostics.catalogue import wording


@wording
def not_converged(steps: int, r_hat: float, ess: float, count_given: bool) -> str:
    count = f"give the number of sources ({option('sources', python='n_sources=')}), "
    return (
        f"The sampler's chains did not converge in {steps:,} steps each (R-hat {r_hat:.2f}, "
        f"effective sample size {ess:.0f}). Do not trust the probabilities and regions. You could "
        f"{count * (not count_given)}shorten the "
        f"window{in_python(', or raise max_steps', ', or try dipole-fit')}."
    )


@wording
def calibration_off() -> str:
    return (
        "The result is not calibrated against the noise, as you asked. Background activity in real "
        "recordings will therefore show up as sources."
    )


@wording
def sources_not_significant(count: int, false_alarm_rate: float) -> str:
    return (
        f"{count} of the sources that were asked for do not stand out from the noise (p > "
        f"{false_alarm_rate:g})."
    )


@wording
def count_at_bound(most: int) -> str:
    return f"The number of sources reached its upper bound of {most}. There may be more."


@wording
def source_at_edge() -> str:
    return (
        "A source lies at the edge of the brain. It may be an artefact, or the sphere may be "
        "misplaced."
    )


@wording
def not_calibrated(needed: int, windows: int) -> str:
    return (
        f"There is too little noise to calibrate the result: it covers {windows} windows of this "
        f"length, and a calibration needs {needed}. A typical background is assumed instead, so "
        "individual sources have no p-value, a weak one may be background activity, and the 95 % "
        "regions are less reliable."
    )


@wording
def not_dipolar(unexplained: float) -> str:
    return (
        "There is a response, but a few dipoles do not describe it: the best ones leave "
        f"{unexplained:.0%} of its power unexplained, not counting the noise. It may be "
        "widespread, or the forward model may be wrong. The map shows a distributed estimate "
        "(sLORETA); rely on it more than on the sources."
    )


@wording
def rival_explanation(probability: float, positions_mm: list[list[float]]) -> str:
    places = ", ".join(f"({coordinates(each)})" for each in positions_mm)
    count = len(positions_mm)
    other = f"{count} source{'s' * (count > 1)} at {places} mm in the head frame"
    return (
        f"Another explanation of the data has probability {probability:.2f}: "
        f"{other if count else 'no source'}."
    )
