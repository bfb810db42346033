"""The one rule that looks at a fit before the model is settled.

The model's error starts at what a real head usually leaves, since otherwise spare dipoles would
pass for a better head. That costs accuracy where the head happens to be right, as in a phantom or
a simulation, so this rule is tried on heads that users bring. No prior on the error's size serves
both cases: with hundreds of sensors, a smaller error is worth far more than a dipole costs.
"""

from quietfield.inference.descent import Fit
from quietfield.inference.score import PosteriorScore
from quietfield.inference.search import CONTENDING, ROUGH, Search
from quietfield.model.model import Model


def without_unseen_error(usual: Search[Fit], exact: Model) -> Search[Fit] | None:
    """The search in the `exact` model, if that needs neither more error nor more dipoles."""
    best, search = usual.best(), Search(PosteriorScore(exact))
    if not len(best) or (refined := search.add(best.sources, None)).level:
        return None
    if best.n_free < exact.prior.most:
        search.grow(refined)
        if len(search.best()) > len(best):
            return None
    for fit in usual.fits:
        if fit is not best and (fit.merit > best.merit - CONTENDING or len(fit) == len(best) - 1):
            search.add(fit.sources, None, ROUGH)
    return search
