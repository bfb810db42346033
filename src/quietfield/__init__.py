"""Where in the brain a MEG or EEG signal comes from, and how sure that is."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from quietfield.base.version import __version__ as __version__
from quietfield.core.doubts import word_with as _word_with
from quietfield.report.doubts import category as _category
from quietfield.report.doubts import word as _word

if TYPE_CHECKING:
    from quietfield import simulate
    from quietfield.anatomy.places import Place
    from quietfield.api.components import Components, localize_components
    from quietfield.api.events import EventResults, localize_events
    from quietfield.api.group import GroupResult, localize_group
    from quietfield.api.kinds import Kinds
    from quietfield.api.localize import localize
    from quietfield.api.noise import NoiseModel, fit_noise, read_noise
    from quietfield.api.result import Result, read_result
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
    from quietfield.core.source import Source
    from quietfield.group.analysis import SharedSource
    from quietfield.head.table import LeadField
    from quietfield.methods.bayes import Bayes
    from quietfield.methods.champagne import Champagne
    from quietfield.methods.dics import Dics
    from quietfield.methods.dipole_fit import DipoleFit
    from quietfield.methods.lcmv import Lcmv
    from quietfield.methods.minimum_norm import MinimumNorm
    from quietfield.methods.moving_dipole import MovingDipole
    from quietfield.methods.music import Music, RapMusic, TrapMusic
    from quietfield.methods.problem import Method
    from quietfield.methods.ufo_music import UfoMusic
    from quietfield.results.filters import Filters
    from quietfield.results.findings import Sensors

__all__ = [
    "Bayes", "Champagne", "Components", "DataWarning", "Diagnostic", "Dics", "DipoleFit",
    "EventResults", "Filters", "FitWarning", "GroupResult", "GroupWarning", "HeadModelWarning",
    "InputError", "Kinds", "Lcmv", "LeadField", "Method", "MinimumNorm", "MovingDipole", "Music",
    "NoiseModel", "NoiseWarning", "Place", "Posterior", "QuietfieldWarning", "RapMusic", "Result",
    "Sensors", "SharedSource", "Source", "SourceMap", "Track", "TrapMusic", "UfoMusic",
    "UsageWarning", "fit_noise", "localize", "localize_components", "localize_events",
    "localize_group", "read_noise", "read_result", "simulate",
]  # fmt: skip

# The layers below `report/` issue warnings by their codes alone.
_word_with(_word, _category)

# Names are imported on first use, so that the command starts without MNE or Numba.
_HOMES = {
    "anatomy.places": ("Place",),
    "api.components": ("Components", "localize_components"),
    "api.events": ("EventResults", "localize_events"),
    "api.group": ("GroupResult", "localize_group"),
    "api.kinds": ("Kinds",),
    "api.localize": ("localize",),
    "api.noise": ("NoiseModel", "fit_noise", "read_noise"),
    "api.result": ("Result", "read_result"),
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
    "methods.bayes": ("Bayes",),
    "methods.champagne": ("Champagne",),
    "methods.dics": ("Dics",),
    "methods.dipole_fit": ("DipoleFit",),
    "core.estimate": ("SourceMap", "Track"),
    "core.diagnostic": ("Diagnostic",),
    "core.posterior": ("Posterior",),
    "core.source": ("Source",),
    "methods.lcmv": ("Lcmv",),
    "methods.minimum_norm": ("MinimumNorm",),
    "methods.moving_dipole": ("MovingDipole",),
    "methods.music": ("Music", "RapMusic", "TrapMusic"),
    "methods.problem": ("Method",),
    "methods.ufo_music": ("UfoMusic",),
    "results.filters": ("Filters",),
    "results.findings": ("Sensors",),
    "group.analysis": ("SharedSource",),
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
