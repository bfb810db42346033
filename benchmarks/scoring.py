"""How a result is compared with the true sources, and how such comparisons are summed up."""

import numpy as np
from common import matched, percent
from record import report, show

# The columns' names. Shares are given in per cent, and all else as a median.
SHARES = {
    "source": "any source found (%)",
    "count": "right number of sources (%)",
    "holds": "95 % region contains the source (%)",
    "place": "named place includes the true area (%)",
    "place stated": "mean stated probability of the place (%)",
    "nucleus": "place is a deep nucleus (%)",
    "one gyrus": "place is a single area (%)",
    "mirror": "false mirror source (%)",
    "order": "onset and spread found in order (%)",
    "stuck": "R-hat over 1.1 (%)",
    "active": "all active sites over 0.9 (%)",
    "inactive": "inactive sites over 0.5 (%)",
}
MEDIANS = {
    "error": "median error (mm)",
    "radius": "median radius of the region (mm)",
    "areas": "median number of areas in a place",
    "told": "quietfield",
    "sphere": "quietfield in a sphere",
    "own": "quietfield with the person's inner skull",
    "rap_music": "RAP-MUSIC",
    "fit_dipole": "`fit_dipole`",
    "eloreta": "eLORETA",
    "mixed_norm": "`mixed_norm`",
}
ACCURACY = ("count", "holds", "error", "radius")
NEAR = 20  # mm within which a source counts as found


def judge(result, truth, areas=None):
    """A true source is matched to the nearest found. One that is missed is outside its region.

    `areas` are the names of the true sources' areas.
    """
    found, posterior = result.positions(), result.posterior
    row = {"source": len(found) > 0, "count": len(found) == len(truth)}
    row |= {"holds": [False] * len(truth), "error": [], "radius": []}
    for ours, theirs, error in zip(*matched(found, truth), strict=True):
        source = result.sources[ours]
        apart = source.position - truth[theirs]
        row["holds"][theirs] = apart @ np.linalg.solve(source.covariance, apart) <= 7.815
        row["error"].append(error)
        row["radius"].append(1e3 * np.sqrt(7.815 * np.linalg.eigvalsh(source.covariance)[-1]))
        if areas is not None and (place := result.places()[ours]).probability is not None:
            row.setdefault("place", []).append(areas[theirs] in place.areas)
            row.setdefault("place stated", []).append(place.probability)
            row.setdefault("one gyrus", []).append(len(place.areas) == 1)
            row.setdefault("areas", []).append(len(place.areas))
    if len(truth) == 1 and 1e3 * abs(truth[0, 0]) > NEAR:  # a source on one side
        mirrored = np.linalg.norm(found - truth * [-1, 1, 1], axis=1)
        row["mirror"] = len(found) > 1 and 1e3 * mirrored.min() < NEAR
    if posterior is not None and len(found):  # no probability is stated for no source
        row["stuck"] = posterior.r_hat > 1.1
        row["stated"] = posterior.count_probabilities[len(found)]
    return row


def in_order(result, truth):
    """Whether both of two sources are found, and the first has the earlier onset."""
    ours, theirs, errors = matched(result.positions(), truth)
    onsets = [getattr(result.sources[i], "onset", None) for i in ours[np.argsort(theirs)]]
    if len(ours) < 2 or errors.max() > NEAR or onsets[1] is None:
        return False
    return onsets[0] is None or onsets[0] < onsets[1]


def summary(rows, *keys):
    """The cells that sum up those measures of the problems in `rows`."""
    cells = {}
    for key in keys:
        if len(values := np.hstack([[], *(row.get(key, []) for row in rows)])):
            name = (SHARES | MEDIANS).get(key, key)
            cells[name] = percent(values) if key in SHARES else float(np.median(values))
    return cells


def summaries(groups, *keys, by="case", counted="problems"):
    """A table's rows. `groups` has a list of problems for each row's name."""
    return [
        {by: name, counted: len(rows)} | summary(rows, *keys)
        for name, rows in groups.items()
        if rows
    ]


def table(title, groups):
    """Print every measure that the problems have. This table is not saved."""
    keys = dict.fromkeys(key for rows in groups.values() for row in rows for key in row)
    others = [key for key in keys if key not in (*SHARES, "head", "cell", "stated")]
    show(title, *summaries(groups, *SHARES, *others))


def reliability(rows):
    """How often the number of sources is right, by the probability that was stated for it."""
    pairs = np.array([(row["stated"], row["count"]) for row in rows if "stated" in row])
    if not len(pairs):
        return
    spans = ("under 0.6", "0.6 to 0.8", "0.8 to 0.9", "0.9 to 0.97", "0.97 or more")
    bins = np.digitize(pairs[:, 0], (0.6, 0.8, 0.9, 0.97))
    found = [
        {
            "stated probability": spans[index],
            "problems": np.sum(bins == index),
            "mean stated probability (%)": percent(pairs[bins == index, 0]),
            SHARES["count"]: percent(pairs[bins == index, 1]),
        }
        for index in np.unique(bins)
    ]
    report("Is the stated probability of the number of sources right?", *found)
