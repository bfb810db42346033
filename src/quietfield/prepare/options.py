"""Declares every option once.

The command's flags, a study's keys, the stored settings and the command that repeats an analysis
are all derived from here. The help is built from this module, so it imports nothing heavy.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from quietfield.base.errors import InputError, option

if TYPE_CHECKING:
    import mne

    from quietfield.base.atomic import PathLike
    from quietfield.core.site import Site
    from quietfield.head.table import LeadField
    from quietfield.noise.model import NoiseModel
    from quietfield.prepare.recordings.recording import Recording
    from quietfield.read.types import Data, MontageLike, Reject, Trans, Window

    Averages: TypeAlias = Sequence[mne.Evoked | Recording]

_NUMBER = r"([-+]?(?:\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(?:e[-+]?\d{1,2})?) ?"
# The type of sensor that a unit belongs to, and the unit in SI.
_UNITS = {
    "v": ("eeg", 1.0), "mv": ("eeg", 1e-3), "uv": ("eeg", 1e-6),
    "t": ("mag", 1.0), "pt": ("mag", 1e-12), "ft": ("mag", 1e-15),
    "t/m": ("grad", 1.0), "pt/m": ("grad", 1e-12), "pt/cm": ("grad", 1e-10),
    "ft/cm": ("grad", 1e-13), "ft/mm": ("grad", 1e-12),
}  # fmt: skip


@dataclass(frozen=True)
class Centered:
    """A sphere about a given centre, whose radius is fitted."""

    center: tuple[float, ...]


@dataclass(frozen=True)
class Flag:
    """An option as it is typed: `key` in a study, and `--key` with dashes in the command.

    `values` has a placeholder for each value, which shows its unit; a switch has none. `convert`
    turns what was typed into the library's value. With `path`, the value names a file or a folder,
    unless it is one of `names`, or `may_be_name` allows other names. A flag with `sets` sets that
    attribute on each of the values that the option's main flag gives.
    """

    key: str
    group: str
    values: str
    help: str
    kind: type = str
    default: Any = None
    repeats: bool = False
    convert: Callable[[Any], Any] = lambda value: value
    path: bool = False
    names: tuple[str, ...] = ()
    may_be_name: bool = False
    sets: str | None = None

    @property
    def count(self) -> int:
        return len(self.values.split())

    @property
    def word(self) -> str:
        return "--" + self.key.replace("_", "-")


def _option(default: Any, *flags: Flag) -> Any:
    """A dataclass field with its flags. Only one of an option's flags may be given."""
    return field(default=default, metadata={"flags": flags})


def _times(key: str, group: str, text: str) -> Flag:
    def seconds(pair: Sequence[str]) -> tuple[float, ...]:
        number = _NUMBER + "(ms|s)?"
        found = [re.fullmatch(number, each.strip().lower().replace("−", "-")) for each in pair]
        known = [m for m in found if m and (m[2] or float(m[1]) == 0)]
        if len(known) != 2:
            raise InputError(
                f"{option(key)} takes two times with their unit, such as 70ms 110ms or 0.07s "
                f"0.11s, not {' '.join(pair)}."
            )
        return tuple(float(m[1]) / (1e3 if m[2] == "ms" else 1) for m in known)

    return Flag(key, group, "FROM_ms TO_ms", text, convert=seconds)


def _limits(words: Sequence[str]) -> Reject:
    """Parse peak-to-peak limits. Each value's unit tells which type of sensor it is for."""
    plain = [word.strip().lower().replace("µ", "u").replace("μ", "u") for word in words]
    if plain in (["auto"], ["none"]):
        return "auto" if plain == ["auto"] else None
    found = [re.fullmatch(_NUMBER + "(.*)", word) for word in plain]
    limits = {_UNITS[m[2]][0]: float(m[1]) * _UNITS[m[2]][1] for m in found if m and m[2] in _UNITS}
    if len(limits) < len(words):
        raise InputError(
            f"{option('reject')} takes auto, none, or one value with its unit for each type of "
            f"sensor, such as 150uV, 4pT or 4000fT/cm, not {' '.join(words)}."
        )
    return limits


def _sites(points: Sequence[str]) -> tuple[Site, ...]:
    """Parse sites. Each has three coordinates in mm, with or without that unit."""
    from quietfield.core.site import FARTHEST, Site

    sites = []
    for point in points:
        words = re.findall(r"[^\s,()]+", point.lower().replace("−", "-"))
        values = [float(m[1]) for w in words if (m := re.fullmatch(_NUMBER + "(mm)?", w))]
        if (
            not len(values) == len(words) == 3
            or not FARTHEST <= (max(map(abs, values)) or 1) <= 1e3 * FARTHEST
        ):
            raise InputError(
                f"{option('site')} takes three coordinates in mm, such as 46 -19 8, not {point!r}."
            )
        sites.append(Site([value / 1e3 for value in values]))
    return tuple(sites)


def _spread(millimetres: float) -> float:
    from quietfield.core.site import WIDEST

    if not (millimetres == 0 or WIDEST < millimetres <= 1e3 * WIDEST):
        raise InputError(
            f"{option('site_spread_mm')} takes a radius in mm, up to {1e3 * WIDEST:g}, not "
            f"{millimetres:g}."
        )
    return millimetres / 1e3


def _several(key: str, group: str, value: str, text: str) -> Flag:
    return Flag(key, group, value, text, default=(), repeats=True)


def _file(key: str, group: str, text: str) -> Flag:
    return Flag(key, group, "FILE", text, path=True)


def _switch(key: str, group: str, text: str, default: bool = False) -> Flag:
    return Flag(key, group, "", text, bool, default)


# fmt: off
@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The keywords of `localize`, in SI units."""

    window: Window = _option(MISSING, _times(
        "window", "Data", "The time window to localize, such as 70ms 110ms."))
    channels: str | Sequence[str] | None = _option(None, _several(
        "channels", "Data", "TYPE",
        "meg, grad, mag or eeg; repeat to combine. Default: MEG, else EEG."))
    baseline: Window | str | None = _option("auto", _times(
        "baseline", "Data", "The times whose mean is subtracted. Default: before 0."))
    reject: Reject = _option("auto", Flag(
        "reject", "Data", "LIMIT",
        "Which trials to leave out: auto (default), none, or a peak-to-peak limit such as 150uV, "
        "4pT or 4000fT/cm. Repeat for several types.", default=(), repeats=True, convert=_limits))
    artifacts: str | None = _option("auto", Flag(
        "artifacts", "Data", "KIND",
        "Eye artefacts: auto (default) removes their field if detected; eyes always removes "
        "it; none keeps it.", default="auto",
        convert=lambda word: None if word.lower() == "none" else word))
    minus: Data | Recording | None = _option(None, _several(
        "minus", "Data", "EVENT_OR_CONDITION",
        "Localize the difference from these trials or this average. Repeat to pool events."))
    n_sources: int | None = _option(None, Flag(
        "sources", "Method", "N", "The number of sources, not counting sites. Default: estimated.",
        int))
    sites: Site | Sequence[Site] | None = _option(
        None,
        Flag("site", "Method", "X_mm Y_mm Z_mm",
             "A source at this position in MNI152. The result gives the probability that it is "
             "active. May be repeated.", default=(), repeats=True, convert=_sites),
        Flag("site_spread_mm", "Method", "MM",
             "The radius within which each site's source may move. Default: 0.", float,
             convert=_spread, sets="spread"),
        Flag("site_frame", "Method", "NAME",
             "The sites' frame: mni152 (default), mni, mri or head.", sets="frame"),
        Flag("mirror_sites", "Method", "", "Add each site's mirror image as a site.", bool, False,
             sets="mirrored"))
    seed: int = _option(0, Flag(
        "seed", "Method", "N", "The random seed. Default: 0.", int, 0))
    noise: Window | Data | Averages | Recording | mne.Covariance | NoiseModel | None = _option(
        None,
        _file("noise", "Noise",
              "A noise recording, covariance or saved noise model. Default: the data before 0."),
        _times("noise_window", "Noise",
               "The times that hold only noise. They count from each event, unless they start at 0 "
               "or later and last 2 s or more."))
    noise_model: str = _option("auto", Flag(
        "noise_model", "Noise", "NAME",
        "auto (default), white, diagonal, spatial, toeplitz, kronecker, multi-pair or "
        "multi-toeplitz.", default="auto"))
    head: mne.bem.ConductorModel | mne.Forward | LeadField | Centered | str | None = _option(
        None,
        Flag("head", "Head", "NAME_OR_FILE",
             "template, sphere, or an MNE BEM or forward solution. Default: a sphere for MEG; for "
             "EEG the subject's BEM, else the template.", path=True, names=("template", "sphere")),
        Flag("origin_mm", "Head", "X Y Z", "The sphere's centre, in the head frame.", float,
             convert=lambda mm: Centered(tuple(each / 1e3 for each in mm))))
    exact_head: bool = _option(False, _switch(
        "exact_head", "Head",
        "Assume that the head model has no error, as in a simulation."))
    trans: Trans = _option(None, Flag(
        "trans", "Head", "FILE", "The transform between head and MRI, or fsaverage.", path=True,
        names=("fsaverage",)))
    spacing: float = _option(0.005, Flag(
        "spacing_mm", "Head", "MM", "The source grid's spacing. Default: 5.", float, 5.0,
        convert=lambda mm: mm / 1e3))
    source_space: str = _option("volume", Flag(
        "source_space", "Head", "NAME",
        "volume (default), or cortex: the subject's surfaces, else fsaverage5.", default="volume"))
    atlas: PathLike | None = _option(None, Flag(
        "atlas", "Head", "NAME_OR_FILE",
        "The atlas: aal, aal3, hcpex, one of the subject's such as aparc, an .annot file or a "
        "labelled volume. Default: the subject's, else aal.", path=True, may_be_name=True))
    montage: MontageLike = _option(None, Flag(
        "montage", "Head", "NAME_OR_FILE", "Electrode positions.", path=True, may_be_name=True))
    subject: str | None = _option(None, Flag(
        "subject", "Head", "NAME", "A FreeSurfer subject, for its MRI and MNI coordinates."))
    subjects_dir: PathLike | None = _option(None, Flag(
        "subjects_dir", "Head", "DIR", "The folder that holds the subject. Default: SUBJECTS_DIR."))


@dataclass(frozen=True, kw_only=True)
class Steps:
    """Options of the command and studies only. In Python, users take these steps in MNE."""

    event: tuple[str, ...] = _option((), _several(
        "event", "Data", "ID",
        "An event's code or name, or fields such as 'square & position=1'. Repeat to pool."))
    events: str | None = _option(None, _file(
        "events", "Data", "A table of events, in place of the recording's."))
    each_event: bool = _option(False, _switch(
        "each_event", "Data", "Localize each event, not their average."))
    average_kinds: bool = _option(False, _switch(
        "average_kinds", "Data",
        "Like --each-event, then align the events, group similar ones, and localize each average."))
    min_gof: float | None = _option(None, Flag(
        "min_gof", "Data", "SHARE",
        "Accept a single event only if its goodness of fit, from 0 to 1, reaches this.", float))
    max_radius_mm: float | None = _option(None, Flag(
        "max_radius_mm", "Data", "MM",
        "Accept a single event only if its 95 % region has at most this radius.", float))
    condition: str | None = _option(None, Flag(
        "condition", "Data", "NAME", "Which of the file's averages to localize."))
    bad: tuple[str, ...] = _option((), _several(
        "bad", "Data", "NAME", "A channel to leave out. May be repeated."))
    band: tuple[float, float] | None = _option(None, Flag(
        "band", "Data", "LOW_HZ HIGH_HZ",
        "A band-pass filter for data and noise; 0 leaves that end open. With dics it is not a "
        "filter, but the band to localize.", float))
    method: tuple[str, ...] = _option((), _several(
        "method", "Method", "NAME",
        "bayes (default), dipole-fit, music, rap-music, trap-music, ufo-music, lcmv, "
        "dics, champagne, minimum-norm or moving-dipole. Repeat to compare."))
    false_alarm_rate: float | None = _option(None, Flag(
        "false_alarm_rate", "Method", "SHARE",
        "The chance that noise alone gives a source, from 0.001 to 0.5. Default: 0.05.", float))
    prior: str | None = _option(None, Flag(
        "prior", "Method", "NAME",
        "The prior on position for bayes and dipole-fit: anatomy (default) or uniform."))
    map: str | None = _option(None, Flag(
        "map", "Method", "NAME",
        "The kind of map. For minimum-norm: sloreta (default), dspm, eloreta or current. For "
        "dics: change (default) or relative-power."))
    loose: float | None = _option(None, Flag(
        "loose", "Method", "SHARE",
        "The loose orientation of minimum-norm on a cortex: from 0 (fixed) to 1 (free). "
        "Default: 0.2 on the subject's own cortex, else 1.", float))
    depth: float | None = _option(None, Flag(
        "depth", "Method", "EXPONENT",
        "The depth weighting of minimum-norm, from 0 (default) to 1. MNE's default is 0.8.", float))
    snr: float | None = _option(None, Flag(
        "snr", "Method", "RATIO",
        "The SNR that regularises minimum-norm; MNE's default is 3. Default: from the noise.",
        float))
    mri: str | None = _option(None, _file(
        "mri", "Output", "The subject's MRI to draw on. Needs --trans."))
    nifti: bool = _option(False, _switch("nifti", "Output", "Also write the map as map.nii.gz."))
    export: tuple[str, ...] = _option((), _several(
        "export", "Output", "KIND",
        "Also write mask (on the MRI's voxels), pointset (for FreeView) or label. May be "
        "repeated."))
    trial_table: bool = _option(False, _switch(
        "trial_table", "Output", "Also write each trial's amplitudes as trials.tsv."))
    waveforms: bool = _option(False, _switch(
        "waveforms", "Output",
        "Also write the sources' waveforms in every condition of the file, over the whole epoch, "
        "as waveforms.tsv."))
    report: bool = _option(True, _switch("report", "Output", "Write report.html.", True))
    figure: bool = _option(False, _switch(
        "figure", "Output",
        "Also write a summary figure for a paper, as PDF and PNG, 180 mm and 85 mm wide."))
# fmt: on


FLAGS: dict[str, Flag] = {
    flag.key: flag for each in (*fields(Options), *fields(Steps)) for flag in each.metadata["flags"]
}


OF_EVENTS = ("each_event", "average_kinds", "min_gof", "max_radius_mm")
# These concern the group as a whole, and do not affect any person's summary.
OF_SITES = ("site", "site_spread_mm", "site_frame", "mirror_sites")
OF_GROUP = (
    "sources",
    *OF_SITES,
    "seed",
    "source_space",
    "atlas",
    "report",
    "figure",
    "false_alarm_rate",
)
FOR_GROUP = (
    *(
        key
        for key, flag in FLAGS.items()
        if flag.group in ("Data", "Noise") and key not in OF_EVENTS
    ),
    *("head", "origin_mm", "trans", "montage", "subject", "subjects_dir", *OF_GROUP),
)


def among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a public function's arguments that are fields of `Options`."""
    return {each.name: arguments[each.name] for each in fields(Options) if each.name in arguments}


def converted(kind: type, typed: dict[str, Any]) -> dict[str, Any]:
    """The fields of `Options` or `Steps` that the typed flags set. Paths stay paths."""
    values: dict[str, Any] = {}
    for each in fields(kind):
        given = [flag for flag in each.metadata["flags"] if flag.key in typed]
        setting, given = [f for f in given if f.sets], [f for f in given if not f.sets]
        if setting and not given:
            needed = each.metadata["flags"][0].key
            raise InputError(f"{option(setting[0].key)} needs {option(needed)}. Give that too.")
        if len(given) > 1:
            raise InputError(
                f"{option(given[0].key)} and {option(given[1].key)} exclude each other. Give one."
            )
        if given:
            values[each.name] = given[0].convert(typed[given[0].key])
        for flag in setting:
            change = {str(flag.sets): flag.convert(typed[flag.key])}
            values[each.name] = tuple(replace(own, **change) for own in values[each.name])
    return values


def stored(options: Options) -> dict[str, Any]:
    """The options that differ from their defaults. An object is stored as its type's name."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, list | tuple):
            parts = [plain(each) for each in value]
            return {"object": "list"} if any(isinstance(each, dict) for each in parts) else parts
        if isinstance(value, Mapping) and all(isinstance(v, float | int) for v in value.values()):
            return dict(value)
        simple = value is None or isinstance(value, str | int | float)
        return value if simple else {"object": type(value).__name__}

    values = {each: plain(getattr(options, each.name)) for each in fields(options)}
    return {each.name: value for each, value in values.items() if value != each.default}
