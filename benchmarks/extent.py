"""Patches on a person's own cortex: their extent, and the earth mover's distance of the map.

The peers need a Python with invertmeeg, which is under the GPL: name it in INVERTMEEG_PYTHON.
"""

import argparse
import os
import pickle
import subprocess
import tempfile
from pathlib import Path

import mne
import numpy as np
from cells import Planted
from common import N_TIMES, RealNoise, gabor_courses, percent, sensors
from own_cortex import NAME, Person
from record import report, saving_figures, show
from scipy.stats import spearmanr

import quietfield as qf

SNR, SHAPES = 3, ("ball", "disc")


def problems(bench, person, arguments):
    """The data, and the truth: the patch's shape, points and area."""
    info = person.given(bench.learn.info)
    cortex = person.cortex(info.ch_names, "eeg" in bench.learn)
    for index in range(arguments.problems):
        rng = np.random.default_rng(
            [arguments.seed, int(1e4 * person.stored["skull_ratio"]), index]
        )
        shape, site = SHAPES[index % 2], cortex.apart(1, rng)[0]
        members, area = person.patch(cortex, site, rng.uniform(0.004, 0.02), shape)
        field, course = cortex.gain[:, members].sum(axis=1), gabor_courses(rng, 1, info["sfreq"])
        evoked = Planted(None, field[None], course, SNR).evoked(bench.noise(rng), info)
        yield evoked, {"shape": shape, "points": cortex.points[members], "area": area}


def peers_forward(person, info, spaces):
    """MNE's BEM on the subject's own surfaces, with the usual conductivities."""
    where = person.folder()
    layers = (0.3, 0.3 / 40, 0.3) if "eeg" in info.get_channel_types() else (0.3,)
    model = mne.make_bem_model(where["subject"], 3, layers, where["subjects_dir"])
    return mne.make_forward_solution(info, where["trans"], spaces, mne.make_bem_solution(model))


def distances(rows, forwards, cov):
    """Add each map's earth mover's distance, in mm, by the peers' Python."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "rows.pickle").write_bytes(pickle.dumps((rows, forwards, cov)))
        script = Path(__file__).with_name("extent_peers.py")
        subprocess.run([os.environ["INVERTMEEG_PYTHON"], script, path], check=True)
        return pickle.loads(path.read_bytes())


def run(kind, arguments):
    bench, rows, forwards = RealNoise.load(kind), [], {}
    model = qf.fit_noise(bench.learn, "auto", N_TIMES)
    for draw in range(arguments.draws):
        person = Person.load(NAME, draw)
        for evoked, truth in problems(bench, person, arguments):
            result = qf.localize(
                evoked, (None, None), noise=model, source_space="cortex", **person.folder()
            )
            found = [each for each in result.sources if each.extent is not None]
            row = truth | {"draw": draw, "evoked": evoked, "count": len(result.sources)}
            row["found"] = np.sum([[0, 0, 0]] + [[s.extent, *s.extent_interval] for s in found], 0)
            shown = result.other_maps.get("extent", result.map)
            rows.append(row | {"map": (shown.positions, shown.values)})
        if arguments.peers:
            forwards[draw] = peers_forward(person, evoked.info, result.to_source_space())
    moved = {}
    if arguments.peers:
        moved = distances(rows, forwards, mne.compute_raw_covariance(bench.learn))
    for name in (*SHAPES, "all"):
        own = np.array([name in (row["shape"], "all") for row in rows])
        true, counts, found = (
            np.array([r[k] for r in rows])[own] for k in ("area", "count", "found")
        )
        middle, low, high = found.T
        first = {"sensors": sensors(kind), "patches": name, "problems": own.sum()}
        row = {
            "one source found (%)": percent(counts == 1),
            "rank correlation with the true area": f"{spearmanr(true, middle)[0]:.2f}",
            "interval contains the true area (%)": percent((low <= true) & (true <= high)),
            "its upper over its lower end": np.median(high[low > 0] / low[low > 0]),
            "estimated over true area": f"{np.median(middle / true):.2f}",
        }
        (show if moved else report)("Extent of a patch", first | row)
        if moved:
            row = {key: np.median(np.array(values)[own]) for key, values in moved.items()}
            report("Median earth mover's distance (mm)", first | row)


def parse(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["grad", "eeg"])
    parser.add_argument("--draws", type=int, default=4, help="heads made from the subject")
    parser.add_argument("--problems", type=int, default=20, help="for each head")
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args(words)


if __name__ == "__main__":
    options = parse()
    with saving_figures():
        for each in options.kinds:
            run(each, options)
