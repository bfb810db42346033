"""What a paper needs: the finding in a sentence, the methods, their references, and the call."""

from collections.abc import Sequence

import numpy as np

from quietfield.anatomy.places import LEAST_PROBABILITY, TOO_WIDE, Place, in_a_sentence
from quietfield.core.source import Source
from quietfield.head.patches import AREAS
from quietfield.methods.linear.minimum_norm import MinimumNormDetails
from quietfield.methods.registry import KNOWN
from quietfield.report import numbers, tables, words
from quietfield.results.findings import Findings
from quietfield.results.rows import source_rows
from quietfield.results.run import TrialCount

REFERENCES = {
    "Sekihara 1997": (
        "Sekihara, Poeppel, Marantz, Koizumi and Miyashita (1997). Noise covariance "
        "incorporated MEG-MUSIC algorithm. IEEE Trans. Biomed. Eng."
    ),
    "Sekihara 1994": (
        "Sekihara, Scholz, Bruder and Graumann (1994). Reconstructing current distributions "
        "from biomagnetic measurements under large external noise disturbances. IEEE Trans. "
        "Med. Imaging."
    ),
    "Van Veen 1997": (
        "Van Veen, van Drongelen, Yuchtman and Suzuki (1997). Localization of brain electrical "
        "activity via linearly constrained minimum variance spatial filtering. IEEE Trans. "
        "Biomed. Eng."
    ),
    "Niijima and Ueno": (
        "Niijima and Ueno. Universal fourth order MUSIC method: incorporation of ICA into MEG "
        "inverse solution."
    ),
    "Jun 2006": (
        "Jun, Plis, Ranken and Schmidt (2006). Spatiotemporal noise covariance estimation from "
        "limited empirical magnetoencephalographic data. Phys. Med. Biol. 51, 5549."
    ),
    "Gross 2001": (
        "Gross, Kujala, Hämäläinen, Timmermann, Schnitzler and Salmelin (2001). Dynamic imaging "
        "of coherent sources: studying neural interactions in the human brain. PNAS."
    ),
    "Wipf 2010": (
        "Wipf, Owen, Attias, Sekihara and Nagarajan (2010). Robust Bayesian estimation of the "
        "location, orientation, and time course of multiple correlated neural sources using MEG. "
        "NeuroImage."
    ),
    "Tzourio-Mazoyer 2002": (
        "Tzourio-Mazoyer, Landeau, Papathanassiou, Crivello, Etard, Delcroix, Mazoyer and Joliot "
        "(2002). Automated anatomical labeling of activations in SPM using a macroscopic "
        "anatomical parcellation of the MNI MRI single-subject brain. NeuroImage 15, 273."
    ),
    "Rolls 2020": (
        "Rolls, Huang, Lin, Feng and Joliot (2020). Automated anatomical labelling atlas 3. "
        "NeuroImage 206, 116189."
    ),
    "Huang 2022": (
        "Huang, Rolls, Feng and Lin (2022). An extended Human Connectome Project multimodal "
        "parcellation atlas of the human cortex and subcortical areas. Brain Struct. Funct. 227, "
        "763."
    ),
    "Maris and Oostenveld 2007": (
        "Maris and Oostenveld (2007). Nonparametric statistical testing of EEG- and MEG-data. "
        "J. Neurosci. Methods 164, 177."
    ),
    "Winkler 2014": (
        "Winkler, Ridgway, Webster, Smith and Nichols (2014). Permutation inference for the "
        "general linear model. NeuroImage 92, 381."
    ),
    "Fischl 1999": (
        "Fischl, Sereno, Tootell and Dale (1999). High-resolution intersubject averaging and a "
        "coordinate system for the cortical surface. Human Brain Mapping 8, 272."
    ),
    "Desikan 2006": (
        "Desikan and others (2006). An automated labeling system for subdividing the human "
        "cerebral cortex on MRI scans into gyral based regions of interest. NeuroImage 31, 968."
    ),
    "Fonov 2011": (
        "Fonov, Evans, Botteron, Almli, McKinstry and Collins (2011). Unbiased average "
        "age-appropriate atlases for pediatric studies. NeuroImage 54, 313."
    ),
}
_METHODS = {
    "music": "noise-covariance MUSIC (Sekihara 1997)",
    "rap-music": "the recursive form RAP of noise-covariance MUSIC (Sekihara 1997)",
    "trap-music": "the truncated recursive form TRAP of noise-covariance MUSIC (Sekihara 1997)",
    "ufo-music": "fourth-order MUSIC (Niijima and Ueno)",
    "lcmv": "the LCMV beamformer (Van Veen 1997)",
    "minimum-norm": "noise-weighted minimum norm (Sekihara 1994)",
    "moving-dipole": "one dipole for each sample (Sekihara 1997)",
    "dipole-fit": "a joint fit of fixed dipoles under the model of Jun 2006",
    "bayes": "Bayesian multi-dipole analysis by reversible-jump MCMC (Jun 2006)",
    "dics": "the DICS beamformer on the multitaper cross-spectrum (Gross 2001)",
    "component": "a least-squares fit to the map of an independent component",
    "champagne": "sparse Bayesian learning with Champagne (Wipf 2010)",
}
_ATLASES = {
    "AAL": "the AAL atlas (Tzourio-Mazoyer 2002)",
    "AAL3": "the AAL3 atlas (Rolls 2020)",
    "HCPEx": "the HCPex atlas (Huang 2022)",
    "aparc+aseg": "the subject's FreeSurfer parcellation (Desikan 2006)",
}
_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
MOST_NAMED = 4
PRIOR_ODDS = "each had a prior probability of 0.5 of being active"


def finding(result: Findings) -> str:
    """One sentence with the strongest sources, and one more if their count needs it."""
    count, settings = len(result.sources), result._run.settings
    signal = " and ".join(sorted({"EEG" if t == "eeg" else "MEG" for t in result.sensors.types}))
    signal = "difference in " * (settings.minus is not None) + signal
    if result._rhythm:
        signal += " rhythm at {:g}–{:g} Hz".format(*result._rhythm.band_hz)
    if runs := result._run.runs:
        signal += f" of {number(len(runs))} runs"
    if count > words.n_free(result):
        return f"From {words.window(result)}, the {signal} {_with_sites(result)}"
    noun = words.COURSE if words.counts_courses(result) else "source"
    sources = f"{number(count)} {noun}{'s' * (count > 1)}"
    if settings.n_sources is not None:
        claim = f"was modelled with {sources}"
    elif not words.is_dipolar(result):
        claim = f"showed a response that a few dipoles do not describe; the best fit has {sources}"
    elif count:
        claim = f"showed {sources}"
    elif result._run.eyes and result._run.eyes.share > 0.5:
        claim = "came from the eyes, and showed no source in the brain"
    elif words.is_unexplained(result):
        claim = "was stronger than the noise, but no single source passed the test"
    else:
        claim = "showed no source that stood out from the noise"
    text = f"From {words.window(result)}, the {signal} {claim}"
    text += words.p_value(result)
    text += "" if result._converged else " (provisionally: the chains did not converge)"
    places = [place(result, index) for index in range(min(count, MOST_NAMED))]
    if count > 1:
        lead = ": " if count <= MOST_NAMED else f", the strongest {_NUMBERS[MOST_NAMED]} being "
        text += lead + ", ".join(f"one {place}" for place in places[:-1])
        places = [f"and one {places[-1]}"]
    end = f". {words.TOGETHER}" if words.counts_courses(result) else "."
    return ", ".join([text, *places]) + end


def _with_sites(result: Findings) -> str:
    free = words.n_free(result)
    given = len(result.sources) - free
    test = result._details.response
    text = f"was modelled with {number(given)} given site{'s' * (given > 1)}"
    if test is not None:  # the p-value is of the response, and not of the further sources
        verdict = "a response" if test.significant else "no significant response"
        text = f"showed {verdict}{words.p_value(result)}. It {text}"
    if result._run.settings.n_sources is None:
        text += f", and showed {number(free)} further source{'s' * (free > 1)}"
    elif free:
        text += f" and {number(free)} free source{'s' * (free > 1)}"
    text += "." if result._converged else " (provisionally: the chains did not converge)."
    points = [words.mni152(result, index) for index in range(given)]
    parts = [text, *sites(result.sources, result.places(), points)]
    if further := [f"one {place(result, given + n)}" for n in range(min(free, MOST_NAMED))]:
        parts.append(
            f"Beside the sites there {'was' if free == 1 else 'were'} {words.joined(further)}."
        )
    return " ".join(parts)


def sites(sources: Sequence[Source], places: Sequence[Place], points: Sequence[str]) -> list[str]:
    """A sentence for each given site, whose coordinates are the `points`."""
    sentences = []
    for index, point in enumerate(points):
        stated = numbers.probability(sources[index].probability or 0.0)
        sentences.append(
            f"Site {index + 1}, {in_a_sentence(places[index])} ({point}), was active with "
            f"probability {stated}."
        )
    return sentences


def wide(source: Source) -> list[str]:
    """The fact that a source is probably too wide to have a dipole's field, if it is."""
    if source.extent is None or source.extent <= AREAS[0, 1]:
        return []
    return [f"the centre of a wide patch of roughly {numbers.area(1e4 * source.extent)} cm²"]


def number(count: int) -> str:
    return _NUMBERS[count] if count < len(_NUMBERS) else str(count)


def where(place: Place, facts: list[str]) -> str:
    """The place, and in brackets its probability and the other `facts` of its source."""
    if place.probability is not None and place.name != TOO_WIDE:
        facts = [f"probability of this place {min(place.probability, 0.99):.2f}", *facts]
    return f"{in_a_sentence(place)} ({'; '.join(facts)})"


def place(result: Findings, index: int) -> str:
    row, sure = source_rows(result)[index], words.has_region(result, index)
    facts = [words.mni152(result, index)]
    facts += [f"95 % region within {numbers.radius(row[tables.RADIUS])} mm"] if sure else []
    facts += [numbers.minus(f"power {row['change_db']:+.1f} dB")] if result._rhythm else []
    return where(result.places()[index], facts + wide(result.sources[index]))


def methods(result: Findings) -> str:
    run, settings, noise = result._run, result._run.settings, result._run.noise_model
    cited = "" if noise.name in ("white", "diagonal", "spatial") else " (after Jun 2006)"
    parts = [
        f"Sources were localized with quietfield {run.versions['quietfield']}, by "
        f"{_METHODS.get(result.method, result.method)}{_options(result)}.",
        f"The data were {words.channels(result)}, sampled at {settings.sfreq_hz:.4g} Hz with a "
        f"passband of {settings.band_hz[0]:.3g}–{settings.band_hz[1]:.4g} Hz, from "
        f"{settings.window_ms[0]:z.1f} to {settings.window_ms[1]:z.1f} ms{_trials(result)}.",
        _runs(result),
        f"The head model was {words.head_model(result)}; {_source_space(result)}.",
        f"The noise model was {noise.name}{cited}, from {noise.source}"
        + (f" ({noise.samples:,} samples)" if noise.samples else "")
        + f", and the data were whitened with it in {noise.used}.",
        _sites(result),
        f"The number of {'further ' * bool(_sites(result))}sources was {_number(result)}.",
        words.eyes(result),
    ]
    if (posterior := result.posterior) is not None:
        parts.append(
            f"The {len(posterior.counts)} MCMC chains (seed {run.seed}) reached an R-hat of "
            f"{posterior.r_hat:.3f} and an effective sample size of {posterior.ess:.0f}."
        )
    parts.append(words.tested(result))
    parts += [words.regions(result), anatomy(result)] if result.sources else []
    return " ".join(filter(None, parts))


def _runs(result: Findings) -> str:
    if not (runs := result._run.runs):
        return ""
    weights = words.joined([f"{run.weight:.0%}" for run in runs])
    return (
        f"They came from {number(len(runs))} runs, each with its own channels, lead field and "
        "noise model. The runs were mapped to common channels and weighted by their noise "
        f"({weights}), and their lead fields and noise covariances were combined in the same way."
    )


def _source_space(result: Findings) -> str:
    if (whose := result._run.head_model.cortex) is None:
        return f"the points of the source grid were {result._run.settings.spacing_mm:.2g} mm apart"
    text = "the subject's own cortex" if whose == "own" else "the cortex of fsaverage (Fischl 1999)"
    loose = result._details.loose if isinstance(result._details, MinimumNormDetails) else None
    return f"sources lay on {text}" + (f", with loose = {loose:g}" if loose is not None else "")


def _sites(result: Findings) -> str:
    count = len(result.sources) - words.n_free(result)
    return (
        f"The positions of {number(count)} source{'s' * (count > 1)} were given, and {PRIOR_ODDS}."
        * bool(count)
    )


def _number(result: Findings) -> str:
    if (given := result._run.settings.n_sources) is not None:
        return f"set to {given}"
    return "estimated" + f" as that of {words.COURSE}s" * result._method.counts_courses


def _options(result: Findings) -> str:
    """Those that are not the method's defaults, and the kind of a minimum norm."""
    defaults = vars(KNOWN[result.method]()) | {"kind": None}
    own = result._run.settings.method.items()
    changed = [
        f"{key} = {_literal(key, value)}"
        for key, value in own
        if _literal(key, value) != _literal(key, defaults.get(key, value))
    ]
    return f", with {words.joined(changed)}" if changed else ""


def _trials(result: Findings) -> str:
    settings = result._run.settings
    own = settings.trials

    def count(trials: TrialCount) -> str:
        dropped = len(trials.left_out)
        return f"{trials.used} trials" + f" ({dropped} more left out)" * bool(dropped)

    if settings.minus is not None and own.used == settings.minus.used == 1:
        return ", as the difference of two averages"
    if settings.minus is not None:
        both = (count(each) if each.used > 1 else "an average" for each in (own, settings.minus))
        return ", as the difference of {} and {}".format(*both)
    if own.used > 1:
        return f", {'in' if result._rhythm else 'averaged over'} {count(own)}"
    return "" if settings.nave == 1 else f", averaged over {settings.nave:.4g} trials"


def atlas(title: str, own: bool) -> str:
    return _ATLASES.get(title, ("the subject's " if own else "the atlas ") + title)


def naming(title: str, own: bool) -> str:
    return (
        f"Each source was named after the smallest set of areas of {atlas(title, own)} that held "
        f"at least {LEAST_PROBABILITY:.0%} of its region."
    )


def anatomy(result: Findings) -> str:
    through = (
        "by fitting the head of fsaverage to this one, which is approximate"
        if result.frames.to_mni is None
        else "by the subject's Talairach transform"
    )
    own = result._named is not None and result._named.own
    onward = "FreeSurfer's linear transform"
    onward = onward if result.frames.to_mni152 is None else "an affine fit of the segmented brain"
    return (
        f"Positions were transformed to MNI305 {through}, and from there to MNI152 by {onward}. "
        f"{naming(result._atlas, own)}"
    )


def references(*texts: str) -> list[str]:
    return [full for key, full in REFERENCES.items() if any(key in text for text in texts)]


def repeat(result: Findings) -> str:
    """The command, or for a run from Python the call."""
    if result._run.command is not None:
        return result._run.command
    settings = result._run.settings
    name = "".join(word.title() for word in result.method.split("-"))
    window = {"window": [time / 1e3 for time in settings.window_ms]}
    own, shared = (
        ", ".join(f"{key}={_literal(key, value)}" for key, value in keywords.items())
        for keywords in (settings.method, window | result._run.options)
    )
    return f"qf.localize(data, method=qf.{name}({own}), {shared})"


def _literal(key: str, value: object) -> str:
    """An object that was given stands under its keyword's name."""
    if isinstance(value, dict) and "object" in value:
        return key
    if isinstance(value, list | tuple | np.ndarray):
        return f"({', '.join(_literal(key, each) for each in value)}{',' * (len(value) == 1)})"
    return repr(value.item() if isinstance(value, np.generic) else value)
