"""Find where in the brain a MEG or EEG signal comes from, and how sure that is."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from quietfield.base.version import __version__ as __version__
from quietfield.core.warning import word_with as _word_with
from quietfield.report.diagnostics import category as _category
from quietfield.report.diagnostics import word as _word

if TYPE_CHECKING:
    from quietfield import simulate
    from quietfield.anatomy.places import Place
    from quietfield.api.components import Components, localize_components
    from quietfield.api.events import EventResults, localize_events
    from quietfield.api.group import GroupResult, localize_group
    from quietfield.api.group_rhythms import GroupRhythms, rhythms_group
    from quietfield.api.kinds import Kinds
    from quietfield.api.localize import localize
    from quietfield.api.noise import NoiseModel, fit_noise, read_noise
    from quietfield.api.result import Result, read_result
    from quietfield.api.rhythm_result import Rhythms
    from quietfield.api.rhythms import rhythms
    from quietfield.base.errors import (
        DataWarning,
        FitWarning,
        GroupWarning,
        HeadModelWarning,
        InputError,
        NoiseWarning,
        QuietfieldWarning,
        UsageWarning,
    )
    from quietfield.core.diagnostic import Diagnostic
    from quietfield.core.estimate import SourceMap, Track
    from quietfield.core.posterior import Posterior
    from quietfield.core.site import Site
    from quietfield.core.source import Source
    from quietfield.group.effects import Cluster
    from quietfield.group.power_effects import RhythmCluster, RhythmSource
    from quietfield.group.source_fit import SharedSource
    from quietfield.head.table import LeadField
    from quietfield.methods.dipoles.bayes import Bayes
    from quietfield.methods.dipoles.dipole_fit import DipoleFit
    from quietfield.methods.dipoles.moving_dipole import MovingDipole
    from quietfield.methods.linear.champagne import Champagne
    from quietfield.methods.linear.dics import Dics
    from quietfield.methods.linear.lcmv import Lcmv
    from quietfield.methods.linear.minimum_norm import MinimumNorm
    from quietfield.methods.problem import Method
    from quietfield.methods.subspace.music import Music, RapMusic, TrapMusic
    from quietfield.methods.subspace.ufo_music import UfoMusic
    from quietfield.results.filters import Filters
    from quietfield.results.findings import Sensors

__all__ = [
    "Bayes", "Champagne", "Cluster", "Components", "DataWarning", "Diagnostic", "Dics", "DipoleFit",
    "EventResults", "Filters", "FitWarning", "GroupResult", "GroupRhythms", "GroupWarning",
    "HeadModelWarning", "InputError", "Kinds", "Lcmv", "LeadField", "Method", "MinimumNorm",
    "MovingDipole", "Music", "NoiseModel", "NoiseWarning", "Place", "Posterior",
    "QuietfieldWarning", "RapMusic", "Result", "RhythmCluster", "RhythmSource", "Rhythms",
    "Sensors", "SharedSource", "Site", "Source", "SourceMap", "Track", "TrapMusic", "UfoMusic",
    "UsageWarning", "fit_noise", "localize", "localize_components", "localize_events",
    "localize_group", "read_noise", "read_result", "rhythms", "rhythms_group", "simulate",
]  # fmt: skip

# The layers below `report/` issue warnings by their codes alone.
_word_with(_word, _category)

# Names are imported on first use, so that the command starts without MNE or Numba.
_HOMES = {
    "anatomy.places": ("Place",),
    "api.components": ("Components", "localize_components"),
    "api.events": ("EventResults", "localize_events"),
    "api.group": ("GroupResult", "localize_group"),
    "api.group_rhythms": ("GroupRhythms", "rhythms_group"),
    "api.kinds": ("Kinds",),
    "api.localize": ("localize",),
    "api.noise": ("NoiseModel", "fit_noise", "read_noise"),
    "api.result": ("Result", "read_result"),
    "api.rhythm_result": ("Rhythms",),
    "api.rhythms": ("rhythms",),
    "base.errors": (
        "DataWarning",
        "FitWarning",
        "GroupWarning",
        "HeadModelWarning",
        "InputError",
        "NoiseWarning",
        "QuietfieldWarning",
        "UsageWarning",
    ),
    "head.table": ("LeadField",),
    "methods.dipoles.bayes": ("Bayes",),
    "methods.linear.champagne": ("Champagne",),
    "methods.linear.dics": ("Dics",),
    "methods.dipoles.dipole_fit": ("DipoleFit",),
    "core.estimate": ("SourceMap", "Track"),
    "core.diagnostic": ("Diagnostic",),
    "core.posterior": ("Posterior",),
    "core.site": ("Site",),
    "core.source": ("Source",),
    "methods.linear.lcmv": ("Lcmv",),
    "methods.linear.minimum_norm": ("MinimumNorm",),
    "methods.dipoles.moving_dipole": ("MovingDipole",),
    "methods.subspace.music": ("Music", "RapMusic", "TrapMusic"),
    "methods.problem": ("Method",),
    "methods.subspace.ufo_music": ("UfoMusic",),
    "results.filters": ("Filters",),
    "results.findings": ("Sensors",),
    "group.effects": ("Cluster",),
    "group.power_effects": ("RhythmCluster", "RhythmSource"),
    "group.source_fit": ("SharedSource",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "simulate":
            return import_module("quietfield.simulate")
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"quietfield.{module}"), name)
        raise AttributeError(f"module 'quietfield' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
