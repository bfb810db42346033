"""The papers' comparisons on a raw recording of tones: python examples/auditory.py FILE"""

import argparse

import mne
from compare import compare

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--events", nargs="+", type=int, default=[1, 2])
parser.add_argument("--bad", nargs="*", default=["MEG 2443"])
arguments = parser.parse_args()

mne.set_log_level("ERROR")
raw = mne.io.read_raw(arguments.file, preload=True).filter(1, 40)
raw.info["bads"] += [name for name in arguments.bad if name in raw.ch_names]
compare(
    mne.Epochs(raw, mne.find_events(raw), arguments.events, -0.2, 0.2), (0.07, 0.11), n_sources=2
)
