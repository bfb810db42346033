"""The methods paragraph of a group's analysis."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from quietfield.group.clusters import FORMING_P
from quietfield.group.contrasts import is_difference
from quietfield.group.person import TEST_SPACING, Processing
from quietfield.report import group_words, paper, words
from quietfield.results.group import DesignRun, GroupFindings

HEADS = {
    "template": "the template head (fsaverage)",
    "subject": "the person's own head",
    "sphere": "a sphere",
}


def methods(group: GroupFindings) -> str:
    run = group._run
    known = [member.processing for member in run.members if member.processing]
    parts = [people(run), *([sampling(known), _baseline(known), *eyes(known)] if known else ())]
    first, last = (f"{time:z.0f}".replace("-", "−") for time in run.window_ms)
    parts += [heads(run), _noise(group), f"{model(run)}, from {first} to {last} ms.", _test(group)]
    if group.sources:
        parts.append(_sources(group))
    if group.clusters and group.mean_map.series is not None:
        guided = ", with half of the prior variance placed around the sources" * bool(group.sources)
        parts.append(f"Maps show depth-weighted minimum-norm currents on the cortex{guided}.")
    return " ".join(parts)


def _range(values: Sequence[float], unit: str = "") -> str:
    low, middle, high = np.percentile(values, [0, 50, 100])
    text = f"{middle:z.4g}{unit}"
    return text if low == high else f"a median of {text} ({low:z.4g} to {high:z.4g})"


def people(run: DesignRun, noun: str = "trials") -> str:
    members = run.members
    groups = f" ({group_words.group_sizes(run)})" if len(run.groups) > 1 else ""
    count = len(run.left_out)
    left_out = f"; {count} more {'was' if count == 1 else 'were'} left out" * bool(count)
    channels = _range([member.channels for member in members], " channels")
    trials = [
        f"{_range(own, f' {noun}')} for {name}"
        for index, name in enumerate(run.conditions)
        if set(own := [member.trials[index] for member in members]) != {1}
    ]
    return (
        f"The {group_words.sensors(run)} of {len(members)} people{groups} was analysed with "
        f"quietfield {run.versions['quietfield']}{left_out}. Each had {channels}"
        + (f", and {words.joined(trials)}." if trials else ".")
    )


def sampling(known: Sequence[Processing]) -> str:
    rate = _range([each.sfreq_hz for each in known], " Hz")
    filters = []
    if any(each.highpass_hz > 0 for each in known):
        filters.append(f"high-passed at {_range([each.highpass_hz for each in known], ' Hz')}")
    if any(each.lowpass_hz < 0.499 * each.sfreq_hz for each in known):
        filters.append(f"low-passed at {_range([each.lowpass_hz for each in known], ' Hz')}")
    filtered = words.joined(filters) if filters else "not filtered further"
    return f"The data were sampled at {rate}, and {filtered}."


def _baseline(known: Sequence[Processing]) -> str:
    baselines = [each.baseline_ms for each in known if each.baseline_ms is not None]
    if baselines:
        first, last = (f"{time:z.0f}".replace("-", "−") for time in np.median(baselines, axis=0))
        about = "about " * bool(np.ptp(baselines, axis=0).max() > 5)
        whose = f" in the {len(baselines)} people who had one" * (len(baselines) < len(known))
        return f"The mean of a baseline from {about}{first} to {last} ms was subtracted{whose}."
    return "No baseline was subtracted in this analysis."


def eyes(known: Sequence[Processing]) -> list[str]:
    count = sum(each.eyes_removed for each in known)
    who = "one person" if count == 1 else f"{count} people"
    return [f"The fields of the eyes were projected out in {who}."] * bool(count)


def heads(run: DesignRun) -> str:
    counts = Counter(member.head for member in run.members)
    used = [
        HEADS.get(kind, f"a {kind}") + f" in {n}" * (len(counts) > 1) for kind, n in counts.items()
    ]
    own = sum(member.own_mni for member in run.members)
    ways = [f"by a Talairach transform{f' in {own}' * (own < len(run.members))}"] * bool(own)
    if own < len(run.members):
        ways.append("in the others " * bool(own) + "by fitting the head of fsaverage (Fischl 1999)")
    kinds = words.joined(used)
    return f"The head model was {kinds}. Positions were transformed to MNI152 {words.joined(ways)}."


def _noise(group: GroupFindings) -> str:
    warned = [each for each in group.diagnostics if each.code == "group_noise_unmeasured"]
    count = len(warned[0].values["people"]) if warned else 0
    if count == len(group.people):
        return "No noise was measured, so it was taken as white."
    return (
        "Each person's noise covariance was measured, and shrunk toward that of the others with "
        "their channels" + f"; in {count} it was taken as white" * bool(count) + "."
    )


def model(run: DesignRun, single: str = "The response") -> str:
    formulas = [
        name if name == (own := group_words.contrast_formula(run, name)) else f"{name} ({own})"
        for name in run.contrasts
    ]
    what = f"The contrasts {words.joined(formulas)} were"
    if len(formulas) == 1:
        what = f"The contrast {formulas[0]} was" if len(run.conditions) > 1 else f"{single} was"
    tested = "tested against zero"
    if run.effect is not None and run.groups == run.levels:
        tested = "compared between the groups"
    elif run.effect is not None:
        tested = f"regressed on {run.effect}"
    if run.covariates:
        tested += f", in a linear model that allowed for {group_words.covariates(run)}"
    return f"{what} {tested}, with people as the units"


def permutations(run: DesignRun) -> str:
    """How many there were, and what was permuted."""
    how = (
        "reordering people's residuals (Freedman–Lane; Winkler 2014). Each p-value is the "
        "larger of that test's and a wild bootstrap's"
    )
    if run.effect is None and not run.covariates:
        how = "flipping each person's sign"
    elif run.effect is None:
        how = "flipping the signs of the covariates' residuals (Freedman–Lane; Winkler 2014)"
    return f"{'all ' * run.every}{run.test.draws + 1:,} permutations, {how}."


def _test(group: GroupFindings) -> str:
    run = group._run
    step = np.ptp(run.window_ms) / len(group.times)
    text = (
        f"The test used vector sLORETA currents on a {1e3 * TEST_SPACING:.0f} mm grid in grey "
        f"matter, in bins of {step:.3g} ms"
    )
    if run.effect is None and not run.covariates:
        text += ", with each person's data scaled to the same norm."
    elif run.effect is None:
        text += ", and a t statistic that allows for unequal variances."
    else:
        text += (
            ", after the response that people have in common was removed, and a t statistic that "
            "allows for unequal variances."
        )
    draws = permutations(run)
    if run.cluster_threshold is None:
        return f"{text} The largest t over space and time was compared with that in {draws}"
    text += (
        f" Neighbours in space and time with t > {run.cluster_threshold:.2f} (uncorrected p of "
        f"about {FORMING_P:g}) and similar current directions formed clusters (Maris and "
        f"Oostenveld 2007). Their summed t was compared with the largest in {draws}"
    )
    text += run.with_whitening * (
        " The test was repeated on currents that were whitened by their second moments over "
        "people, and clusters at the same times were joined."
    )
    further = []
    if len(run.contrasts) > 1:
        further.append("the contrasts")
    if run.with_magnitude:
        kinds = {is_difference(np.array(weights)) for weights in run.contrasts.values()}
        ways = ["along each person's own mean response"] * (True in kinds)
        ways += ["as their magnitude above that in the baseline"] * (False in kinds)
        text += (
            f" Since people may differ in polarity, currents were also tested {words.joined(ways)}."
        )
    over = words.joined(
        ["space", "time", *further] + ["these tests"] * (run.with_whitening or run.with_magnitude)
    )
    return f"{text} The familywise error over {over} was held at {run.test.false_alarm_rate:g}."


def _sources(group: GroupFindings) -> str:
    run = group._run
    fitted = "to the whole window, and their number was set"
    if run.n_sources is None:
        times = "the whole window" if run.cluster_threshold is None else "the times of each cluster"
        fitted = f"to {times}, and their number was chosen by the marginal likelihood"
    if count := sum(source.site is not None for source in group.sources):
        fitted = (
            f"to the whole window. The positions of {paper.number(count)} were given, and "
            f"{paper.PRIOR_ODDS}. The number of others was "
            + ("chosen by the marginal likelihood" if run.n_sources is None else "set")
        )
    extent = " Each was a dipole or a wide patch of cortex, whichever was likelier."
    extent *= any(source.extent is not None for source in group.sources)
    blind = "The fit was blind to the signs and labels that the test permutes."
    if not run.is_blind:
        blind = (
            "The sources were fitted to the estimated effect, with the variation between people as "
            "the noise. Each person's own contribution to the fit was removed before their "
            "waveforms were estimated."
        )
    return (
        "All people shared the sources' positions, with a prior for grey matter and mirror pairs, "
        f"and each person had their own orientations, amplitudes and time courses.{extent} "
        f"They were fitted {fitted}. {blind} Each 95 % region is that of "
        "the population's mean position, and allows for the sampling of people and for errors of "
        f"the head model. {paper.naming(group._named.title, False)}"
    )
