"""The rules that look at a person's fit before the model is settled.

The search runs in the model with the usual error of the head. Its peaks are then fitted again in
another model, which takes over if they show that it describes the data better.
"""

from quietfield.inference.descent import Fit
from quietfield.inference.score import PosteriorScore
from quietfield.inference.search import CONTENDING, ROUGH, Search, n_free
from quietfield.model.error import SIZES
from quietfield.model.model import Model


def with_diffuse_response(usual: Search[Fit], diffuse: Model) -> Search[Fit] | None:
    """The search in the `diffuse` model, if a fit with a diffuse response beats the usual best.

    The two models differ only in their components. Those of the usual one describe a diffuse
    response so roughly that further dipoles would stand in for it.
    """
    best, search = usual.best(), Search(PosteriorScore(diffuse))
    fewer = [usual.best(count) for count in set(map(n_free, usual.fits)) if count <= n_free(best)]
    refitted = [search.add(fit.sources, fit, ROUGH) for fit in fewer]
    if not any(SIZES[fit.level, 1] and fit.merit > best.merit for fit in refitted):
        return None
    for fit in usual.contenders():
        if fit not in fewer:
            search.add(fit.sources, fit, ROUGH)
    return search


def without_unseen_error(usual: Search[Fit], exact: Model) -> Search[Fit] | None:
    """The search in the `exact` model, if that needs neither more error nor more dipoles.

    The model's error starts at what a real head usually leaves, since otherwise spare dipoles would
    pass for a better head. That costs accuracy where the head happens to be right, as in a phantom
    or a simulation, so this rule is tried on heads that users bring. No prior on the error's size
    serves both cases: with hundreds of sensors, a smaller error is worth far more than a dipole
    costs.
    """
    best, search = usual.best(), Search(PosteriorScore(exact))
    if not len(best) or (refined := search.add(best.sources, None)).level:
        return None
    if n_free(best) < exact.prior.most:
        search.grow(refined)
        if len(search.best()) > len(best):
            return None
    for fit in usual.fits:
        if fit is not best and (fit.merit > best.merit - CONTENDING or len(fit) == len(best) - 1):
            search.add(fit.sources, None, ROUGH)
    return search
