"""A result in plain words, written from the settings that were really used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from quietfield.anatomy.places import in_a_sentence
from quietfield.base.errors import InputError
from quietfield.report import numbers
from quietfield.results.findings import Findings
from quietfield.results.rows import source_rows

if TYPE_CHECKING:
    from quietfield.results.rhythms import RhythmFindings

TYPE_NAMES = {"mag": "magnetometers", "grad": "gradiometers", "eeg": "EEG channels"}
OUTSIDE = 0.003  # metres from grey matter that are worth telling
POOR_FIT = 3.0  # χ² for each value, which should be near 1
ONLY_BACKGROUND = 1.5
WORTH_TELLING = 0.05  # a diffuse response's share
COURSE = "independent time course"
TOGETHER = (
    "There may be more sources: correlated ones, such as one on each side, count as one and may "
    "be placed between them."
)


def joined(parts: Sequence[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def is_unexplained(result: Findings) -> bool:
    """No source was found, though the window holds more than noise."""
    if result.sources or result._rhythm or result._run.settings.n_sources is not None:
        return False
    test = result._details.response
    return test.significant if test else not result._dipoles and result.chi2 > POOR_FIT


def p_value(result: Findings) -> str:
    """The window's p-value in brackets, after a space; empty if there is none."""
    if (test := result._details.response) is None:
        return ""
    return f" ({'' if test.exact else 'approximate '}p {numbers.p_value(test.p_value, test.draws)})"


def is_dipolar(result: Findings) -> bool:
    return result._dipoles is None or result._dipoles.dipolar


def counts_courses(result: Findings) -> bool:
    """Whether the number came from eigenvalues, which cannot separate correlated sources."""
    estimated = result._run.settings.n_sources is None
    return result._method.counts_courses and estimated and bool(result.sources)


def n_free(result: Findings) -> int:
    """The number of sources that lie at no given site."""
    return sum(source.site is None for source in result.sources)


def is_active(result: Findings, index: int) -> bool:
    """False for a given site that is more likely silent than active."""
    source = result.sources[index]
    return source.site is None or (source.probability or 0) >= 0.5


def peak_sample(result: Findings) -> int:
    """The sample that figures show: the peak of the first active source, or else of the data."""
    for index, source in enumerate(result.sources):
        if is_active(result, index) and len(source.moment) == len(result.times):
            return int(np.abs(source.moment).argmax())
    types = np.array(result.sensors.types)
    return int(np.argmax(np.sum(result.sensors.measured[types == types[0]] ** 2, axis=0)))


def sample_at(result: Findings, time: float) -> int:
    """The sample nearest to a time that a user gave."""
    times, slack = result.times, 1 / result._run.settings.sfreq_hz
    if not isinstance(time, int | float | np.number) or not np.abs(times - time).min() <= slack:
        raise InputError(
            f"The time {time!r} is outside the window, {times[0]:g} to {times[-1]:g} s. Give "
            "seconds within it."
        )
    return int(np.abs(times - time).argmin())


def window(result: Findings) -> str:
    return numbers.span(*result._run.settings.window_ms)


def diffuse(result: Findings) -> str:
    if (share := result.diffuse_share or 0) < WORTH_TELLING:
        return ""
    return (
        f"About {share:.0%} of the response's power is diffuse: it comes from all over the cortex."
    )


def answer(result: Findings) -> str:
    count = n_free(result)
    sites = len(result.sources) - count
    told = result._run.settings.n_sources is not None
    verb, noun = ("placed", COURSE) if counts_courses(result) else ("found", "source")
    found = f"{count} {noun}{'s' * (count != 1)}" if count else "no source"
    found += f" beside the {sites} given site{'s' * (sites > 1)}" * bool(sites)
    text = f"{result.method} {verb} {found} from {window(result)}"
    text += p_value(result) * (not sites) + (", with the number given." if told else ".")
    if sites and p_value(result):
        text += f" The test for any response gave {p_value(result).strip(' ()')}."
    if counts_courses(result):
        text += f" {TOGETHER}"
    chances = () if told or result.posterior is None else result.posterior.count_probabilities
    if not result._converged:
        text += " The chains did not converge, so this is provisional."
    elif 0 < count < len(chances) and is_dipolar(result):
        text += f" The probability of that number is {numbers.probability(chances[count])}."
    if is_unexplained(result):
        text += " The window stands out from the noise, so the activity may be widespread."
    elif not count and not told:
        text += " A source that is weaker than the noise cannot be ruled out."
    if result.sources:
        text += f" {fit(result)}"
    if not is_dipolar(result):
        text += " These are only the best dipoles: they do not describe the response."
    return " ".join(filter(None, [text, diffuse(result), sequence(result), eyes(result)]))


def caveat(result: Findings) -> str:
    """What the sentence for a paper leaves out, and a reader of it alone must know."""
    told = result._run.settings.n_sources is not None
    posterior, count = result.posterior, n_free(result)
    noun = "sources" if count == len(result.sources) else "further sources"
    parts = [diffuse(result), sequence(result)]
    if (
        posterior
        and not told
        and result._converged
        and is_dipolar(result)
        and 0 < count < len(posterior.count_probabilities)
    ):
        chance = numbers.probability(posterior.count_probabilities[count])
        parts.insert(0, f"That number of {noun} has probability {chance}.")
    if not count and not told:
        parts.append("A source that is weaker than the background cannot be ruled out.")
    return " ".join(filter(None, parts))


def residual(result: Findings) -> str:
    return f"{result.chi2:.2f}"


def fit(result: Findings) -> str:
    """Even a correct fit explains little where the noise is strong, so the rest is judged too."""
    whole = "band" if result._rhythm else "window"
    rest = (
        "the rest is at the level of the noise"
        if result.chi2 < ONLY_BACKGROUND
        else f"the rest has {residual(result)} times the noise's power"
    )
    return f"The fit explains {result.gof:.0%} of the {whole}'s whitened power; {rest}."


def eyes(result: Findings) -> str:
    if (found := result._run.eyes) is None:
        return ""
    return (
        f"The eyes made up {found.share:.0%} of the window's power, and were left out of the fit."
    )


def has_region(result: Findings, index: int) -> bool:
    return result.sources[index].covariance is not None and result._converged


def place(result: Findings, index: int) -> str:
    """For a table or a title: the place with its probability, or else what the source is near."""
    found, distance = result.places()[index], result._places[index].distance
    text = in_a_sentence(found) if found.probability is None else str(found)
    areas = "grey matter" if result._atlas in ("AAL", "aparc+aseg") else "any area"
    return text + f", {distance * 1e3:.0f} mm from {areas}" * (distance >= OUTSIDE)


def source_titles(result: Findings) -> list[str]:
    """For figures: each source's number and place, and the window."""
    return [
        f"Source {index + 1}{'' if is_active(result, index) else ' (a given site, not active)'}: "
        f"{place(result, index)}, {window(result)}"
        for index in range(len(result.sources))
    ]


def mni152(result: Findings, index: int) -> str:
    point = numbers.point(1e3 * result.positions("mni152")[index])
    return f"MNI152 {'about ' * (result.frames.to_mni is None)}{point}"


def certainty(result: Findings) -> str:
    parts = [tested(result)]
    parts += [regions(result), _advice(result), extent(result)] if result.sources else []
    return " ".join(filter(None, parts))


def extent(result: Findings) -> str:
    if not any(has_region(result, index) for index in range(len(result.sources))):
        return ""
    text = "A region shows where a source's centre may lie, not how large the source is."
    if any(source.extent is not None for source in result.sources):
        text += " The source's size is its extent: the area of active cortex, with a 90 % interval."
    return text


def tested(result: Findings) -> str:
    return " ".join(filter(None, [_window_tested(result), _sources_tested(result)]))


def _window_tested(result: Findings) -> str:
    if (test := result._details.response) is None:
        return ""
    return (
        f"The window was tested for a response against {test.draws} draws of noise alone "
        f"({test.origin}), at a false-alarm rate of {100 * test.false_alarm_rate:g}%."
        + " The sources' probabilities assume that there is a response."
        * any(s.probability is not None and s.site is None for s in result.sources)
    )


def _sources_tested(result: Findings) -> str:
    has_threshold = result.map is not None and result.map.threshold is not None
    if result._details.response and not result.sources and not has_threshold:
        return ""
    if result._dipoles:
        calibration = result._dipoles.calibration
        if not calibration.calibrated:
            return (
                "The sources are not calibrated on measured noise, so a weak source may be "
                "background activity, and the regions are less reliable."
            )
        draws = f"{calibration.windows} windows"
        origin, rate = calibration.origin, calibration.false_alarm_rate
    elif test := result._details.test:
        draws, origin, rate = f"{test.draws} draws", test.origin, test.false_alarm_rate
    else:
        return ""
    lead = "Each source was tested against" if result.sources else "Nothing stood out from"
    if result.map is not None and result.map.threshold is not None:
        over = "space" + " and time" * (result.map._courses is not None)
        passed = np.any(result.map._heights > result.map.threshold)
        return (
            f"The map's threshold is {result.map.threshold:.3g}, corrected over {over} at a "
            f"false-alarm rate of {100 * rate:g}%, from {draws} of noise alone ({origin})."
            + " Nothing passes it."
            * (not passed)
        )
    return f"{lead} {draws} of noise alone ({origin}), at a false-alarm rate of {100 * rate:g}%."


def regions(result: Findings) -> str:
    """What the regions allow for."""
    if not result._converged:
        return "Without converged chains there are no probabilities, and the regions do not hold."
    if all(source.covariance is None for source in result.sources):
        return "This method does not estimate the uncertainty of a position."
    if result._run.head_model.exact:
        return "The head model was declared exact, so the regions allow for noise alone."
    if any(source.noise_covariance is None for source in result.sources):
        own = "are those of each sample's own fit, and " * (result.track is not None)
        return (
            f"The regions {own}allow for noise alone. They leave out errors of the head model "
            "and the head position."
        )
    return (
        "The regions allow for noise, for forward-model error (the head model and the sensors' "
        "positions), and for the extent of a source."
    )


def _advice(result: Findings) -> str:
    """What would make the regions smaller."""
    if all(source.covariance is None for source in result.sources):
        return "For confidence regions, use the method bayes."
    shares = [row["region_noise_share"] for row in source_rows(result)]
    if None in shares or not result._converged or result._run.head_model.exact:
        return ""
    span = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (min(shares), max(shares))))
    head = result._run.head_model
    generic = head.kind in ("sphere", "template") or head.meg == "sphere"
    if not generic:
        better = "more accurate sensor positions"
    elif "head" in result._run.options:
        better = "a more detailed head model"
    else:
        has_mri = result.frames.to_mni is not None
        better = "BEM surfaces in the subject's folder" if has_mri else "a head model from an MRI"
    if max(shares) < 1 / 3:
        advice = f"more trials would help little; {better} would help more"
    elif min(shares) > 2 / 3:
        advice = f"more trials would help, and {better} would add little"
    else:
        advice = f"both more trials and {better} would help"
    return f"Of a region's variance, {span} is due to noise and the rest to the model, so {advice}."


def sequence(result: Findings) -> str:
    """Which source came first, if its onset's interval lies before all the others'."""
    start = float(result.times[0])
    spans = [source.onset_interval or (start, start) for source in result.sources]
    is_idle = not all(is_active(result, index) for index in range(len(spans)))
    if len(spans) < 2 or is_idle or not result._converged:
        return ""
    first, *later = sorted(range(len(spans)), key=lambda index: spans[index][::-1])
    # Slow noise can shift an onset by a part of the rise time, which its interval leaves out.
    peak = result.times[np.abs(result.sources[first].moment).argmax()]
    margin = max(peak - spans[first][1], 0) / 2 * (result.sources[first].onset is not None)
    if not all(spans[first][1] + margin < spans[index][0] for index in later):
        return ""
    onset, following = (
        result.sources[first].onset,
        min(result.sources[i].onset or start for i in later),
    )
    when = "before the window"
    if onset is not None:
        when = f"at {numbers.milliseconds(onset, result.times)} ms"
    then = numbers.milliseconds(following, result.times)
    return f"Source {first + 1} began first, {when}; the next began at {then} ms."


def head_model(result: Findings | RhythmFindings) -> str:
    head = result._run.head_model
    kind, residual = head.kind, head.residual_mm
    if head.center_mm is not None:
        center = ", ".join(f"{value:z.1f}" for value in head.center_mm)
        text = f"a sphere of radius {head.radius_mm:.0f} mm about ({center}) mm"
    elif kind in ("template", "subject"):
        whose, verb = (
            ("the template head (fsaverage)", "fitted")
            if kind == "template"
            else ("the subject's own head", "coregistered")
        )
        text = f"{whose} as a BEM on {head.points:,} points"
        text += f", {verb} to {head.fitted_to}" if head.fitted_to else ""
    else:
        text = f"a {kind} on {head.points:,} points"
    if residual is not None:
        of = "residual" if kind in ("template", "subject") else "coregistration residual"
        text += f" ({of} {residual:.1f} mm)"
    text += f", with a {head.meg} for MEG" if head.meg else ""
    return text + ", taken as exact" * bool(head.exact)


def channels(result: Findings) -> str:
    kinds = " and ".join(
        f"{n} {TYPE_NAMES[kind]}" for kind, n in Counter(result.sensors.types).items()
    )
    return f"{kinds}, of rank {result._run.rank}"


def models(result: Findings) -> str:
    noise = result._run.noise_model
    return (
        f"Channels: {channels(result)}.\nHead: {head_model(result)}.\n"
        f"Noise: {noise.name}, from {noise.source}. {noise.reason}"
    )
