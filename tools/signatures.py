"""Write `inference/signatures.txt`. Run it when the members of the sampler's arguments change."""

import warnings
from pprint import pformat
from unittest import mock

import mne
import numba
import numpy as np

import quietfield as qf
from quietfield.base.compute import limit_threads
from quietfield.base.numba_hooks import as_literal
from quietfield.inference import chain
from quietfield.inference.signatures import PATH


class Called(Exception):
    """Carries the sampler's arguments out of a run."""


def signature(info):
    """Of the default method's call to the sampler, on these sensors with their default head."""

    def intercept(*arguments):
        raise Called(*arguments)

    noise = np.random.default_rng(0).standard_normal((len(info["chs"]), 400))
    sizes = np.where(np.array(info.get_channel_types()) == "eeg", 1e-6, 1e-13)
    evoked = mne.EvokedArray(noise * sizes[:, None], info, -390 / info["sfreq"], verbose="error")
    try:
        with mock.patch.object(chain, "run", intercept), warnings.catch_warnings(action="ignore"):
            qf.localize(evoked, (0, None), n_sources=1, spacing=0.015, noise_model="diagonal")
    except Called as call:
        return as_literal(tuple(map(numba.typeof, call.args)))
    raise RuntimeError("The sampler was not called.")


def text():
    meg = mne.channels.read_meg_canonical_info("neuromag", verbose="error")
    meg = mne.pick_info(meg, mne.pick_types(meg, meg="mag")[::3])
    meg["dev_head_t"] = mne.transforms.Transform("meg", "head")
    meg["dev_head_t"]["trans"][2, 3] = 0.04
    montage = mne.channels.make_standard_montage("biosemi32")
    eeg = mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)
    signatures = {"sphere": signature(meg), "table": signature(eeg)}
    return f"# Written by tools/signatures.py.\n{pformat(signatures, width=200, compact=True)}\n"


if __name__ == "__main__":
    limit_threads(1)  # with a core to spare, a run would compile the sampler that it intercepts
    PATH.write_text(text(), encoding="utf-8")
