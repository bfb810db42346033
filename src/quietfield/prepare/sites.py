"""The sites that the user gave: checked, mirrored, and brought into the frame of the model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietfield.anatomy import grey
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.spaces import MNI305_TO_152, from_head
from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError, coordinates, option
from quietfield.core.site import Site
from quietfield.head.model import HeadModel

MOST_SITES = 20
# How far from the template's grey matter a site may lie, in metres: one that is given in MNI
# coordinates, and one in a person's own frame, whose head the template only approximates.
IN_TEMPLATE, IN_PERSON = 0.008, 0.02
BEYOND_MODEL = 0.012  # metres that a site may lie outside the head model's source space
SAME = 0.001  # sites closer than this, in metres, are the same


def checked(sites: object) -> tuple[Site, ...]:
    """One site or several, as a tuple."""
    listed = () if sites is None else (sites,) if isinstance(sites, Site) else sites
    if not isinstance(listed, list | tuple) or not all(isinstance(s, Site) for s in listed):
        raise InputError(
            "sites must be a list of Site objects, such as [qf.Site((0.046, -0.019, 0.008))]."
        )
    if sum(1 + site.mirrored for site in listed) > MOST_SITES:
        raise InputError(
            f"There can be at most {MOST_SITES} sites, mirror images included. Give fewer."
        )
    return tuple(listed)


def in_head(sites: object, frames: Frames, head: HeadModel, is_exact: bool) -> tuple[Site, ...]:
    """The sites in the head frame, each followed by its mirror image if that was asked for.

    An exact head, such as a phantom's, need not look like the template.
    """
    to_mni = from_head(frames, "mni152")
    found = []
    for number, site in enumerate(checked(sites), 1):
        point = transform(np.linalg.inv(from_head(frames, site.frame)), np.array(site.position))
        is_own = site.frame in ("head", "mri")
        if not (is_own and is_exact):
            _require_brain(number, site, transform(to_mni, point))
        image = transform(np.linalg.solve(to_mni, np.diag([-1, 1, 1, 1]) @ to_mni), point)
        for each in (point, image)[: 1 + site.mirrored]:
            if (apart := np.linalg.norm(head.confine(each[None])[0] - each)) > BEYOND_MODEL:
                raise InputError(
                    f"{_name(number, site)} lies {1e3 * apart:.0f} mm outside the head model's "
                    f"brain. Check its position and frame, or choose another {option('head')}."
                )
            found.append((number, Site(each, "head", site.spread)))
    return _distinct(found)


def in_mni152(sites: object) -> tuple[Site, ...]:
    """A group's sites, each followed by its mirror image if that was asked for."""
    found = []
    for number, site in enumerate(checked(sites), 1):
        if site.frame not in ("mni", "mni152"):
            raise InputError(
                f"{_name(number, site)} is in one person's frame. Give a group's sites in MNI152."
            )
        point = np.array(site.position)
        point = transform(MNI305_TO_152, point) if site.frame == "mni" else point
        _require_brain(number, site, point)
        for each in (point, point * [-1, 1, 1])[: 1 + site.mirrored]:
            found.append((number, replace(site, position=each, frame="mni152", mirrored=False)))
    return _distinct(found)


def _name(number: int, site: Site) -> str:
    return f"Site {number}, at {coordinates(1e3 * np.array(site.position))} mm in {site.frame},"


def _require_brain(number: int, site: Site, in_mni: Array) -> None:
    apart = np.linalg.norm(grey.brain_points() - in_mni, axis=1).min()
    if apart > (IN_PERSON if site.frame in ("head", "mri") else IN_TEMPLATE):
        raise InputError(
            f"{_name(number, site)} lies outside the brain, by about {1e3 * apart:.0f} mm. Check "
            "its position, its unit and its frame."
        )


def _distinct(numbered: Sequence[tuple[int, Site]]) -> tuple[Site, ...]:
    for index, (number, site) in enumerate(numbered):
        for earlier, other in numbered[:index]:
            if np.linalg.norm(np.subtract(site.position, other.position)) >= SAME:
                continue
            if earlier == number:
                raise InputError(f"Site {number} lies on the midline, so it has no mirror image.")
            raise InputError(
                f"Sites {earlier} and {number} lie at the same place, mirror images included. "
                "Give it once."
            )
    return tuple(site for _, site in numbered)
