"""Where the default command's time goes, and beside each part the work that it cannot avoid."""

import base64
import builtins
import importlib
import io
import json
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

# Each part is the time in these functions, less what other parts take within them.
PARTS = {
    "reading": ("api.job:read_recording", "api.choice:chosen"),
    "noise": ("noise.select:fit",),
    "calibration": ("inference.calibration:_largest_in_noise", "methods.problem:Problem._test"),
    "search": ("methods.dipoles.posing:DipoleMethod._pose",),
    "sampling": ("methods.dipoles.bayes:Bayes._sample",),
    "report": ("api.output:write",),
}
NEEDED = "import mne, numba; mne.io.read_raw_fif"


def clocked(arguments):
    """Run the command in this process, and print each part's seconds."""
    seconds, inner = Counter(), [0.0]

    def counted(part, function):
        def wrapper(*args, **kwargs):
            if threading.current_thread() is not threading.main_thread():
                return function(*args, **kwargs)
            inner.append(0.0)
            start = time.perf_counter()
            try:
                return function(*args, **kwargs)
            finally:
                spent = time.perf_counter() - start
                seconds[part] += spent - inner.pop()
                inner[-1] += spent

        return wrapper

    builtins.__import__ = counted("imports", builtins.__import__)
    for part, places in PARTS.items():
        for module, path in (place.split(":") for place in places):
            owner = counted("imports", importlib.import_module)(f"quietfield.{module}")
            *classes, name = path.split(".")
            owner = getattr(owner, *classes) if classes else owner
            setattr(owner, name, counted(part, getattr(owner, name)))
    from quietfield.cli import main

    sys.argv[1:] = arguments
    try:
        main()
    finally:
        print(json.dumps(seconds))


def floors(folder):
    """The bare work of each part, at the sizes of the result in `folder`."""
    import mne
    import numpy as np
    from common import AUDVIS, in_process, timed
    from PIL import Image

    import quietfield as qf
    from quietfield.simulate.arrays import array_of

    result, rng = qf.read_result(folder), np.random.default_rng(0)
    raw = mne.io.read_raw_fif(AUDVIS).pick("meg")
    head, rank = array_of(raw.info, mne.make_sphere_model())._head, result.run["rank"]
    noise = rng.standard_normal((rank, 15 * 120))
    windows = noise.reshape(rank, -1, 25)
    points = head.grid(0.01)
    steps = points[rng.integers(len(points), size=result.details["steps"] * qf.Bayes().chains)]
    gain = rng.standard_normal((2 * len(points), rank), np.float32)

    def fit():
        np.linalg.eigh(noise @ noise.T)
        np.linalg.eigh(windows.swapaxes(1, 2) @ windows)

    def whitened(at):
        return head.gain(at)[1].reshape(-1, 306)[:, :rank].astype(np.float32) @ gain[:rank]

    page = (Path(folder) / "report.html").read_text()
    pictures = [
        Image.open(io.BytesIO(base64.b64decode(each)))
        for each in re.findall(r"data:image/(?:png|jpeg);base64,([\w+/=]+)", page)
    ]
    scan = timed(lambda: gain @ gain[:14].T, 9)
    return {
        "imports": np.median([in_process("-c", NEEDED)[0] for _ in range(3)]),
        "reading": timed(lambda: mne.io.read_raw_fif(AUDVIS, preload=True)),
        "noise": 5 * timed(fit),
        "calibration": result.details["calibration"]["windows"] * scan,
        "search": timed(lambda: whitened(points)),
        "sampling": timed(lambda: [whitened(each) for each in np.array_split(steps, 50)]),
        "report": timed(
            lambda: [each.save(io.BytesIO(), each.format, compress_level=3) for each in pictures]
        ),
    }


def profile():
    import numpy as np
    from record import report
    from speed_command import COMMAND, KINDS

    with tempfile.TemporaryDirectory() as folder:
        out, runs = Path(folder) / "result", []
        words = [sys.executable, __file__, *COMMAND[2:], *KINDS["MEG"][0], "--out", out]
        for _ in range(5):
            start = time.perf_counter()
            printed = subprocess.run(words, capture_output=True, text=True, check=True).stdout
            parts = json.loads(printed.splitlines()[-1])
            runs.append(parts | {"the rest": time.perf_counter() - start - sum(parts.values())})
        least = floors(out)
    for part in ("imports", *PARTS, "the rest"):
        row = {"part": part, "time (s)": f"{np.median([run[part] for run in runs]):.2f}"}
        if part in least:
            row["lower bound (s)"] = f"{least[part]:.2f}"
        report("The default command on MEG, part by part", row)


if __name__ == "__main__":
    clocked(sys.argv[1:])
