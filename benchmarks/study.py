"""How studies scale with workers and jobs, and event-by-event runs with the recording's length."""

import shutil
import tempfile
from pathlib import Path

import mne
from common import AUDVIS, in_process

SETTINGS = 'window = ["70ms", "110ms"]\nmethod = "rap-music"\nsources = 2\nreport = false\n'


def run(folder, jobs, workers):
    """Time, and the peak memory of the largest process."""
    names = [f"data/{index:03}-ave.fif" for index in range(jobs)]
    (folder / "study.toml").write_text(f"recordings = {names}\n{SETTINGS}")
    shutil.rmtree(folder / "out", ignore_errors=True)
    return in_process(
        "-m",
        "quietfield",
        "study",
        folder / "study.toml",
        "--out",
        folder / "out",
        "--workers",
        workers,
    )


with tempfile.TemporaryDirectory() as name:
    root = Path(name)
    (root / "data").mkdir()
    raw = mne.io.read_raw_fif(AUDVIS, preload=True)
    raw.info["bads"] = ["MEG 2443"]
    average = mne.Epochs(raw, mne.find_events(raw), [1, 2], -0.2, 0.2, picks="meg").average()
    average.save(root / "data" / "000-ave.fif")
    for index in range(1, 200):
        shutil.copy(root / "data" / "000-ave.fif", root / "data" / f"{index:03}-ave.fif")

    run(root, 2, 2)
    few, many, alone = run(root, 20, 2), run(root, 200, 2), run(root, 200, 1)
    print(
        f"200 jobs: {alone[0]:.0f} s on one worker, {many[0]:.0f} s on two: "
        f"{alone[0] / many[0]:.2f}× the throughput"
    )
    print(
        f"200 jobs against 20: {many[0] / few[0]:.1f}× the time, {many[1]:.0f} MB against "
        f"{few[1]:.0f} MB"
    )

    peaks = []
    for copies in (1, 10):
        silent = raw.copy().apply_function(lambda values: 0 * values, picks="stim")
        mne.concatenate_raws([raw.copy(), *[silent] * (copies - 1)]).save(
            root / "raw.fif", overwrite=True
        )
        options = (
            "--event",
            1,
            "--event",
            2,
            "--each-event",
            "--band",
            1,
            40,
            "--window",
            "70ms",
            "110ms",
            "--method",
            "rap-music",
        )
        peaks.append(
            in_process(
                "-m",
                "quietfield",
                "localize",
                root / "raw.fif",
                *options,
                "--out",
                root / f"events-{copies}",
            )[1]
        )
    print(f"each event, in 240 s against 24 s: {peaks[1]:.0f} MB against {peaks[0]:.0f} MB")
