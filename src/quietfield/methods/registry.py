"""The methods by name."""

from quietfield.base.errors import require_choice
from quietfield.methods.dipoles.bayes import Bayes
from quietfield.methods.dipoles.component import Component
from quietfield.methods.dipoles.dipole_fit import DipoleFit
from quietfield.methods.dipoles.moving_dipole import MovingDipole
from quietfield.methods.linear.champagne import Champagne
from quietfield.methods.linear.dics import Dics
from quietfield.methods.linear.lcmv import Lcmv
from quietfield.methods.linear.minimum_norm import MinimumNorm
from quietfield.methods.problem import Method
from quietfield.methods.subspace.music import Music, RapMusic, TrapMusic
from quietfield.methods.subspace.ufo_music import UfoMusic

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
KNOWN = METHODS | {Component.name: Component}  # results can name this one too
DEFAULT = Bayes.name


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    require_choice("method", method, METHODS)
    return METHODS[method]()
