"""The name of a source: the smallest part of the brain that holds most of its probability."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from quietfield.anatomy.zones import ALL_DEEP, DEEP, MIDLINE, SIDES, Zones, nuclei

UNLABELLED = "outside the atlas"  # stands for an area wherever the atlas has none
TOO_WIDE = "region too wide to name"
LEAST_PROBABILITY = 0.8
MOST_TERMS = 3  # areas or zones that one name may list
TERM_COST = 1.3  # a name with one more term must be this many times narrower
LEAST_TERM_SHARE = 0.04
MOST_CANDIDATES = 32
WIDEST = 1 / 3  # the share of an atlas's areas that a list of terms may cover
_EITHER = "left or right"
_PHRASES = (*DEEP.values(), MIDLINE, ALL_DEEP, UNLABELLED)  # these take no "in the"


@dataclass(frozen=True)
class Place:
    """Where a source lies, in words that are as precise as the data allow.

    Attributes:
        name: An area, up to three alternatives, a part of a lobe, a lobe, or a phrase such as
            "deep, on the left".
        probability: The probability that the source lies in the place, given that it exists. None
            if the method gives no region, or its chains did not converge.
        areas: The atlas areas that the place consists of, the most probable first.
    """

    name: str
    probability: float | None
    areas: list[str]

    def __str__(self) -> str:
        if self.probability is None:
            return self.name
        return f"{self.name} ({min(self.probability, 0.99):.0%})"


def in_a_sentence(place: Place) -> str:
    """The name with its preposition. A place with no probability is only a neighbourhood."""
    if place.name.startswith((*_PHRASES, "outside")):
        return place.name
    if place.name == TOO_WIDE:
        return f"in a {TOO_WIDE}"
    return f"{'near' if place.probability is None else 'in'} the {place.name}"


def name_place(areas: list[tuple[str, float]], zones: Zones, has_region: bool) -> Place:
    """The place with the fewest areas among those that hold at least `LEAST_PROBABILITY`.

    `areas` has each area's probability, largest first. A nucleus is named only if it holds that
    much alone, in a region that the method gave. Otherwise it counts as part of a zone.
    """
    shares = dict(areas)
    unnamed = nuclei(shares, zones)
    first, share = areas[0]
    if share >= LEAST_PROBABILITY and (has_region or first not in unnamed):
        name, members = first, [first]
    elif terms := _narrowest(shares, zones, unnamed):
        name = _listed(list(terms))
        members = list(dict.fromkeys(area for own in terms.values() for area in own))
    else:
        count = 1 + int(np.searchsorted(np.cumsum(list(shares.values())), LEAST_PROBABILITY))
        members = list(shares)[:count]
        name = ALL_DEEP if set(members) <= unnamed else TOO_WIDE
    members.sort(key=lambda area: -shares.get(area, 0))
    probability = min(1.0, sum(shares.get(area, 0) for area in members))
    return Place(name, probability if has_region else None, [m for m in members if m != UNLABELLED])


def _candidates(shares: dict[str, float], zones: Zones, unnamed: set[str]) -> Zones:
    """The terms that a name may list, with their areas, the most probable first."""
    terms = {area: [area] for area in shares if area not in unnamed}
    terms |= {zone: own for zone, own in zones.items() if own and zone not in terms}

    def share(term: str) -> float:
        return sum(shares.get(area, 0) for area in terms[term])

    terms = {term: own for term, own in terms.items() if share(term) >= LEAST_TERM_SHARE}
    for left in [term for term in terms if term.startswith("left ")]:
        stem = left.removeprefix("left ")
        if (right := f"right {stem}") in terms and stem != "hemisphere":
            terms[f"{_EITHER} {stem}"] = list(dict.fromkeys(terms[left] + terms[right]))
    # Half are kept for holding the most probability, and the rest for holding the most per area.
    largest = sorted(terms, key=share, reverse=True)
    densest = sorted(terms, key=lambda term: share(term) / len(terms[term]), reverse=True)
    kept = list(dict.fromkeys(largest[: MOST_CANDIDATES // 2] + densest))[:MOST_CANDIDATES]
    return {term: terms[term] for term in largest if term in kept}


def _narrowest(shares: dict[str, float], zones: Zones, unnamed: set[str]) -> Zones:
    """The best union of up to `MOST_TERMS` terms, or nothing if none holds enough.

    Its cost is its number of areas over the cube of its probability, so that a slightly wider
    place is preferred if it is much surer.
    """
    terms = _candidates(shares, zones, unnamed)
    if not terms:
        return {}
    areas = list(dict.fromkeys(area for own in terms.values() for area in own))
    holds = np.array([[area in own for area in areas] for own in map(set, terms.values())])
    choices = np.array(list(combinations_with_replacement(range(len(terms)), MOST_TERMS)))
    unions = holds[choices].any(axis=1)
    probabilities = unions @ np.array([shares.get(area, 0) for area in areas])
    sizes = unions.sum(axis=1)
    further_terms = np.count_nonzero(np.diff(choices), axis=1)
    costs = sizes * TERM_COST**further_terms / probabilities**3
    widest = max(MOST_TERMS, WIDEST * len(set(shares).union(*zones.values())))
    is_narrow = (sizes <= widest) | (further_terms == 0)
    allowed = np.flatnonzero((probabilities >= LEAST_PROBABILITY) & is_narrow)
    if not allowed.size:
        return {}
    chosen = [list(terms)[index] for index in choices[allowed[np.argmin(costs[allowed])]]]
    return {term: terms[term] for term in chosen}


def _either(names: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _listed(terms: list[str]) -> str:
    """Alternatives, with each side said once: "left insula or temporal lobe, or right cuneus"."""
    by_side: dict[str, list[str]] = {}
    for term in terms:
        if term not in _PHRASES:
            side = next((f"{s} " for s in (_EITHER, *SIDES) if term.startswith(f"{s} ")), "")
            by_side.setdefault(side, []).append(term.removeprefix(side))
    parts = [
        f"{_either(own)} of either side" if side == f"{_EITHER} " else side + _either(own)
        for side, own in by_side.items()
    ]
    phrases = [term for term in terms if term in _PHRASES]
    parts += [phrase.replace(",", "") if parts else phrase for phrase in phrases]
    return ", or ".join(parts)
