"""The papers' comparisons on a somatosensory average: python examples/somatosensory.py FILE"""

import argparse

import mne
from compare import compare

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--window-ms", nargs=2, type=float, default=[30, 50])
arguments = parser.parse_args()

mne.set_log_level("ERROR")
compare(mne.read_evokeds(arguments.file)[0], [t / 1e3 for t in arguments.window_ms], n_sources=1)
