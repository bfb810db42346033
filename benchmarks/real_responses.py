"""Real responses whose generators are known, localized with the defaults and by MNE's methods."""

import argparse
import os
from dataclasses import dataclass

import mne
import numpy as np
import peers
from common import AUDVIS, BAD, DATA, point
from record import report, saving_figures
from recordings import HALVES, files_of
from scipy.io import loadmat
from scoring import summaries, summary

import quietfield as qf
from quietfield.anatomy.spaces import from_head
from quietfield.anatomy.zones import nuclei
from quietfield.base.arrays import transform
from quietfield.report.paper import finding

PEERS = {"eloreta": 1, "fit_dipole": 1, "rap_music": 2}  # and how many sources each is told


@dataclass(frozen=True)
class Generator:
    """Where textbooks put a response: a point in the right hemisphere (MNI152, mm), and areas."""

    place: tuple[float, float, float]
    areas: tuple[str, ...]

    def distance(self, position):
        """In mm, from a position in metres to the nearer side."""
        return np.linalg.norm(1e3 * np.append(abs(position[0]), position[1:]) - self.place)


AUDITORY = Generator((46, -19, 8), ("Heschl's gyrus", "superior temporal gyrus"))
FACES = Generator((42, -66, -14), ("fusiform gyrus", "inferior occipital gyrus"))
VISUAL = Generator((38, -72, -5), ("inferior occipital gyrus", "middle occipital gyrus"))
N1, N170 = (0.08, 0.12), (0.11, 0.15)


def judged(result, generator):
    """Compare the strongest source with the textbook. Finding no source counts as a wrong name."""
    if not result.sources:
        return {"source": False, "place": False}
    place = result.places()[0]
    return {
        "source": True,
        "place": any(area.endswith(generator.areas) for area in place.areas),
        "nucleus": bool(nuclei([place.name], {})),
        "areas": len(place.areas),
        "error": generator.distance(result.positions("mni152")[0]),
    }


def by_peers(evoked, window, result, generator, heads):
    """People with one cap share a forward solution. The noise is the baseline's."""
    head = heads.setdefault(
        tuple(evoked.ch_names), peers.Head(evoked.info, result.frames.to_template)
    )
    evoked = evoked.copy().apply_baseline((None, 0))
    placed = head.placed(evoked).copy().crop(None, 0)
    baseline = mne.EpochsArray(placed.data[None], placed.info, tmin=placed.tmin)
    cov = mne.compute_covariance(baseline, method="diagonal_fixed")
    to_mni = from_head(result.frames, "mni152")
    found = {
        n: peers.positions(n, head, evoked.copy().crop(*window), cov, k) for n, k in PEERS.items()
    }
    return {name: generator.distance(transform(to_mni, own)[0]) for name, own in found.items()}


def people(arguments):
    cases = {
        "N1 to tones": ("tones", False, N1, AUDITORY),
        "N170 to faces": ("faces", False, N170, FACES),
        "faces minus cars": ("faces", True, N170, FACES),
    }
    groups, heads = {}, {}
    for title, (group, is_contrast, window, generator) in cases.items():
        for path in files_of(group, arguments.half)[:: arguments.every]:
            first, second = mne.read_evokeds(path)[:2]
            result = qf.localize(first, window, minus=second if is_contrast else None)
            row = judged(result, generator)
            if arguments.peers:
                data = mne.combine_evoked([first, second], [1, -1]) if is_contrast else first
                row |= by_peers(data.pick("eeg"), window, result, generator, heads)
            groups.setdefault(title, []).append(row)
            if arguments.verbose:
                print(path.name, finding(result), flush=True)
    keys = ("source", "place", "areas", "nucleus")
    report("Detection and names", *summaries(groups, *keys, by="response", counted="people"))
    distances = [
        {"response": title}
        | summary([{"quietfield": row.get("error", [])} for row in rows], "quietfield")
        | summary(rows, *PEERS)
        for title, rows in groups.items()
    ]
    report("Median distance from the textbook (mm)", *distances)


def groups(arguments):
    def averages(group, index):
        return [mne.read_evokeds(path, index) for path in files_of(group, arguments.half)]

    pictures = [mne.read_epochs(path) for path in files_of("pictures", arguments.half)]
    cases = {
        "N1 to tones": (averages("tones", 0), None, N1, AUDITORY),
        "faces minus cars": (averages("faces", 0), averages("faces", 1), N170, FACES),
        "mismatch negativity": (
            averages("vowels", 1),
            averages("vowels", 0),
            (0.18, 0.26),
            AUDITORY,
        ),
        "N1 to pictures": (pictures, None, (0.148, 0.188), VISUAL),
    }
    for title, (first, minus, window, generator) in list(cases.items())[:: arguments.every]:
        group = qf.localize_group(first, window, minus=minus)
        row = {"response": title, "people": len(first), "p": f"{group.p_value:.2g}"}
        if group.sources:
            row["distance from the textbook (mm)"] = round(judged(group, generator)["error"])
        report("Real groups", row | {"sources, the strongest first": named(group)})


def named(result):
    """Each source's place and MNI152 coordinates."""
    pairs = zip(result.places(), result.positions("mni152"), strict=True)
    return "; ".join(f"{place.name} {point(position)}" for place, position in pairs) or "none"


def tell(what, result, place=None):
    """`place` is where another program puts the source, in mm in the head frame."""
    row = {"recording": what, "p": "–" if result.p_value is None else f"{result.p_value:.2g}"}
    row["sources, the strongest first"] = named(result)
    if place is not None:
        apart = np.linalg.norm(1e3 * result.positions() - place, axis=1).min(initial=np.inf)
        row["nearest source to the reference (mm)"] = f"{apart:.0f}"
    report("Single recordings", row)
    print(finding(result), flush=True)


def singles(arguments):
    """Recordings of one person each, which belong to neither half."""
    spikes = mne.read_epochs(DATA / "spikes" / "five-spikes-epo.fif")
    tell("Five spikes", qf.localize(spikes, (-0.024, 0), noise=(-2, -0.2)))
    nerve = mne.read_evokeds(DATA / "sep" / "median-nerve-ave.fif", 0)
    tell("Median nerve, N20", qf.localize(nerve, (0.018, 0.022)))
    tell("Median nerve, P14", qf.localize(nerve, (0.012, 0.014)))
    if arguments.every > 1:
        return
    raw = mne.io.read_raw_fif(AUDVIS, preload=True)
    events = mne.find_events(raw, "STI 014")
    for kind in ("meg", "eeg"):
        own = raw.copy().pick(kind, exclude=BAD).filter(1, 40)
        epochs = mne.Epochs(own, events, [1, 2], -0.2, 0.11, preload=True)
        tell(f"The sample's tones, {kind.upper()}", qf.localize(epochs, (0.07, 0.11)))
    average = mne.read_evokeds(DATA / "vectorview" / "left-ear-55-trials-ave.fif", 0)
    tell("The left ear's 55 trials", qf.localize(average, (0.07, 0.11)), (51.6, 15.7, 70.3))
    average = mne.read_evokeds(DATA / "ctf" / "somatosensory-ave.fif", 0)
    tell("CTF, somatosensory", qf.localize(average, (0.03, 0.05)), (-54, 5, 93))


def depth_contact(_):
    if path := os.environ.get("QUIETFIELD_CONTACT"):
        contact(loadmat(path, squeeze_me=True))


def contact(stored):
    """A stimulated depth contact (Mikulan and others 2020), with that person's own lead field."""
    rows = stored["good_chs"] - 1
    names = [f"E{row + 1}" for row in rows]
    head = qf.LeadField(stored["LF"][rows], stored["src_coo"], names)
    evoked = mne.EvokedArray(stored["evoked"], mne.create_info(names, 8000, "eeg"), -0.002)
    for method in ("bayes", "rap-music"):
        result = qf.localize(evoked, (0, 0.001), method, head=head, noise=(None, -0.000625))
        apart = np.linalg.norm(1e3 * result.positions() - (34.775, -3.36, 39.735), axis=1)
        row = {"method": f"`{method}`", "sources": len(apart)}
        if len(apart):
            row["error of the strongest (mm)"] = apart[0]
        report("A stimulated depth contact", row)


if __name__ == "__main__":
    sets = {each.__name__: each for each in (people, groups, singles)} | {"contact": depth_contact}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", default="held-out", choices=HALVES)
    parser.add_argument("--sets", nargs="+", default=list(sets), choices=sets)
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    parser.add_argument("--verbose", action="store_true", help="each person's sentence")
    parser.add_argument(
        "--quick", dest="every", action="store_const", const=4, default=1, help="every fourth case"
    )
    options = parser.parse_args()
    with saving_figures():
        for name in options.sets:
            sets[name](options)
