"""How a result is judged against the truth, and the tables that sum such judgements up."""

import numpy as np
from common import matched

SHARES = (
    "source", "count", "holds", "place", "nucleus", "one gyrus", "mirror", "order", "stuck",
    "active", "inactive",
)  # fmt: skip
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
            row.setdefault("place stated", []).append(100 * place.probability)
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


def table(title, groups):
    """Shares in per cent, and medians of all else. `groups` has a list of rows for each name."""
    keys = dict.fromkeys(key for rows in groups.values() for row in rows for key in row)
    keys = [key for key in SHARES if key in keys] + [
        key for key in keys if key not in (*SHARES, "head", "cell", "stated")
    ]
    print(f"\n{title:22}{'n':>4}" + "".join(f"{key:>{_width(key)}}" for key in keys))
    for name, rows in groups.items():
        if rows:
            print(f"{name:22}{len(rows):4}" + "".join(_cell(rows, key) for key in keys), flush=True)


def _width(key):
    return max(8, len(key) + 1)


def _cell(rows, key):
    values, width = np.hstack([row.get(key, []) for row in rows]), _width(key)
    if not len(values):
        return "–".rjust(width)
    if key in SHARES:
        return f"{np.mean(values):{width}.0%}"
    return f"{(np.mean if key == 'place stated' else np.median)(values):{width}.1f}"


def reliability(rows):
    """How often the count is right, by the probability that was stated for it."""
    pairs = np.array([(row["stated"], row["count"]) for row in rows if "stated" in row])
    if not len(pairs):
        return
    print("\nstated probability    n  stated   right")
    edges = (0, 0.6, 0.8, 0.9, 0.97, 1)
    bins = np.digitize(pairs[:, 0], edges[1:-1])
    for index in np.unique(bins):
        stated, right = pairs[bins == index].mean(axis=0)
        span = f"{edges[index]:.2f} to {edges[index + 1]:.2f}"
        print(f"{span:18}{np.sum(bins == index):5}{stated:8.0%}{right:8.0%}", flush=True)
