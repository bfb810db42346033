"""Three-layer BEMs, solved by MNE once for each set of surfaces."""

import mne
import numpy as np

from quietfield.base.arrays import Array, digest
from quietfield.base.cache import cached
from quietfield.base.errors import log
from quietfield.head.bem import Bem
from quietfield.head.surfaces import Surface, evened, shells
from quietfield.read.files import quiet_mne

COUNTS = (1800, 700)  # vertices of the inner skull, and of each outer layer
SOFT_TISSUE, SKULL_RATIO = 0.3, 40.0  # S/m; people's ratios run from about 20 to 80


def solved(brain: Surface, skull: Surface | float, scalp: Surface) -> Bem:
    """`skull` is the outer skull, or its thickness."""

    def compute() -> dict[str, Array]:
        log.info("Solving the head model. Later runs skip this")
        inner, middle, outer = shells(brain, skull, scalp, COUNTS)
        bem = solution(inner, middle, outer)
        sizes = [len(each["rr"]) for each in bem["surfs"]]
        rows = bem["solution"][: sizes[0]] * np.repeat(bem["source_mult"] / (4 * np.pi), sizes)
        return {
            "brain": inner.vertices,
            "brain_triangles": inner.triangles,
            "scalp": outer.vertices,
            "scalp_triangles": outer.triangles,
            "vertices": np.vstack([each["rr"] for each in bem["surfs"]]),
            "rows": rows.astype(np.float32),
        }

    given = [np.array(s) if isinstance(s, float) else s.vertices for s in (brain, skull, scalp)]
    key = digest(*given, np.array([*COUNTS, SOFT_TISSUE, SKULL_RATIO]))
    found = cached(f"bem-1-{key[:24]}", compute)
    inner, outer = (Surface(found[name], found[f"{name}_triangles"]) for name in ("brain", "scalp"))
    return Bem(inner, outer, found["vertices"], found["rows"])


def shell(inner_skull: Surface) -> Surface:
    """It alone on an even mesh, which is all that MEG needs."""

    def compute() -> dict[str, Array]:
        return dict(vars(evened(inner_skull, COUNTS[0])))

    key = digest(inner_skull.vertices, np.array(COUNTS))
    return Surface(**cached(f"shell-1-{key[:24]}", compute))


def solution(brain: Surface, skull: Surface, scalp: Surface) -> mne.bem.ConductorModel:
    names = mne.io.constants.FIFF
    layers = (
        (names.FIFFV_BEM_SURF_ID_HEAD, SOFT_TISSUE, scalp),
        (names.FIFFV_BEM_SURF_ID_SKULL, SOFT_TISSUE / SKULL_RATIO, skull),
        (names.FIFFV_BEM_SURF_ID_BRAIN, SOFT_TISSUE, brain),
    )
    surfaces = [
        {"id": kind, "sigma": sigma, "rr": own.vertices, "tris": own.triangles}
        | {"coord_frame": names.FIFFV_COORD_MRI}
        for kind, sigma, own in layers
    ]
    with quiet_mne():
        return mne.make_bem_solution([mne.surface.complete_surface_info(s) for s in surfaces])
