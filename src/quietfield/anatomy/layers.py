"""Three-layer BEMs, solved once for each set of surfaces."""

import numpy as np

from quietfield.base.arrays import Array, digest
from quietfield.base.cache import cached
from quietfield.base.errors import log
from quietfield.head.bem import Bem
from quietfield.head.collocation import scalp_rows
from quietfield.head.surfaces import Surface, evened, shells

COUNTS = (1800, 700)  # vertices of the inner skull, and of each outer layer
SOFT_TISSUE, SKULL_RATIO = 0.3, 40.0  # S/m; people's ratios run from about 20 to 80


def solved(brain: Surface, skull: Surface | float, scalp: Surface) -> Bem:
    """`skull` is the outer skull, or its thickness."""

    def compute() -> dict[str, Array]:
        log.info("Solving the head model. Later runs skip this")
        inner, middle, outer = shells(brain, skull, scalp, COUNTS)
        layers = outer, middle, inner
        rows = scalp_rows(layers, (SOFT_TISSUE, SOFT_TISSUE / SKULL_RATIO, SOFT_TISSUE))
        return {
            "brain": inner.vertices,
            "brain_triangles": inner.triangles,
            "scalp": outer.vertices,
            "scalp_triangles": outer.triangles,
            "vertices": np.vstack([each.vertices for each in layers]),
            "rows": rows.astype(np.float32),
        }

    given = [np.array(s) if isinstance(s, float) else s.vertices for s in (brain, skull, scalp)]
    key = digest(*given, np.array([*COUNTS, SOFT_TISSUE, SKULL_RATIO]))
    found = cached(f"bem-1-{key[:24]}", compute)
    inner, outer = (Surface(found[name], found[f"{name}_triangles"]) for name in ("brain", "scalp"))
    return Bem(inner, outer, found["vertices"], found["rows"])


def shell(inner_skull: Surface) -> Surface:
    """The inner skull alone on an even mesh, which is all that MEG needs."""

    def compute() -> dict[str, Array]:
        return dict(vars(evened(inner_skull, COUNTS[0])))

    key = digest(inner_skull.vertices, np.array(COUNTS))
    return Surface(**cached(f"shell-1-{key[:24]}", compute))
