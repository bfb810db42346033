"""The methods by name."""

from quietfield.base.errors import require_choice
from quietfield.methods.bayes import Bayes
from quietfield.methods.champagne import Champagne
from quietfield.methods.component import Component
from quietfield.methods.dics import Dics
from quietfield.methods.dipole_fit import DipoleFit
from quietfield.methods.lcmv import Lcmv
from quietfield.methods.minimum_norm import MinimumNorm
from quietfield.methods.moving_dipole import MovingDipole
from quietfield.methods.music import Music, RapMusic, TrapMusic
from quietfield.methods.problem import Method
from quietfield.methods.ufo_music import UfoMusic

_CLASSES: tuple[type[Method], ...] = (
    Bayes,
    DipoleFit,
    Music,
    RapMusic,
    TrapMusic,
    UfoMusic,
    Lcmv,
    MinimumNorm,
    MovingDipole,
    Dics,
    Champagne,
)
METHODS = {method.name: method for method in _CLASSES}
KNOWN = METHODS | {Component.name: Component}  # to results, though `localize` takes no ICA
DEFAULT = Bayes.name


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    require_choice("method", method, METHODS)
    return METHODS[method]()
