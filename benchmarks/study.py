"""How studies scale with workers and jobs, and event-by-event runs with the recording's length."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
from common import AUDVIS, cost, growth, in_process, spread
from record import report, saving_figures

SETTINGS = 'window = ["70ms", "110ms"]\nmethod = "rap-music"\nsources = 2\nreport = false\n'
FEW, MANY = 20, 200
# The command, which then notes the processor time of its own process, where the scheduler runs.
CLOCKED = """
import atexit, pathlib, time
from quietfield.cli import main
atexit.register(lambda: pathlib.Path({!r}).write_text(str(time.process_time())))
main()
"""
WAITING_JOBS, THREADS, WORKERS = 2000, 200, 4
# On a worker, a job waits and then links a finished result. Its stamp is made and checked as ever.
WAITING = """
import json, os, pathlib, time
from quietfield.study.task import Task

def wait(self, job, data, place, stamp):
    start, model = time.time(), pathlib.Path({model!r})
    time.sleep({seconds})
    with open({log!r}, "a") as log:
        log.write(f"{{start}} {{time.time()}}\\n")
    place.mkdir(parents=True)
    sizes = json.loads((model / "job.json").read_text())["outputs"]
    for name in sizes:
        os.link(model / name, place / name)
    (place / "job.json").write_text(json.dumps(stamp | {{"outputs": sizes}}))

Task._write = wait
"""
CLUSTER = """
import sys, distributed
if __name__ == "__main__":
    with distributed.LocalCluster(
        n_workers={workers}, threads_per_worker={threads}, host="127.0.0.1", preload=[{preload!r}],
        dashboard_address=None, scheduler_kwargs={{"dashboard_address": "127.0.0.1:0"}},
    ) as cluster:
        print(cluster.scheduler_address, flush=True)
        sys.stdin.read()
"""


def run(folder, jobs, workers, flag="--workers"):
    """Time, the peak memory of the largest process, and the scheduler's processor time."""
    names, study = [f"data/{index:04}-ave.fif" for index in range(jobs)], folder / "study.toml"
    study.write_text(f"recordings = {names}\n{SETTINGS}")
    shutil.rmtree(folder / "out", ignore_errors=True)
    words = ("study", study, "--out", folder / "out", flag, workers)
    cost = in_process("-c", CLOCKED.format(str(folder / "clock")), *words)
    return *cost, float((folder / "clock").read_text())


def averages(root, raw, count):
    (root / "data").mkdir()
    average = mne.Epochs(raw, mne.find_events(raw), [1, 2], -0.2, 0.2, picks="meg").average()
    for index in range(count):
        path = root / "data" / f"{index:04}-ave.fif"
        average.save(path) if index < MANY else os.link(root / "data" / "0000-ave.fif", path)


def waiting(root, raw):
    """The threads' share of time in jobs, from the first one's start to the last one's end."""
    averages(root, raw, WAITING_JOBS)
    run(root, 1, 0)
    model = shutil.move(next((root / "out" / "jobs").iterdir()), root / "model")
    log, preload, script = root / "log", root / "waiting.py", root / "cluster.py"
    script.write_text(
        CLUSTER.format(workers=WORKERS, threads=THREADS // WORKERS, preload=str(preload))
    )
    for seconds in (1, 4):
        preload.write_text(WAITING.format(model=str(model), seconds=seconds, log=str(log)))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, script], **pipes) as cluster:
            address, turns = cluster.stdout.readline().strip(), []
            for _ in range(3):
                log.write_text("")
                whole, _, client = run(root, WAITING_JOBS, address, "--scheduler")
                spans = np.loadtxt(log)
                assert len(spans) == WAITING_JOBS
                ideal = WAITING_JOBS * seconds / THREADS
                turns.append([100 * ideal / np.ptp(spans), 100 * ideal / whole, client])
        busy, overall, client = np.transpose(turns)
        row = {
            "each job waits (s)": seconds,
            "busy, from the first job to the last (%)": spread(busy, 0),
            "busy, over the whole command (%)": spread(overall, 0),
            "processor time of the command (s)": spread(client),
        }
        report(f"{WAITING_JOBS} jobs on a Dask cluster of {THREADS} threads", row)


def workers(root, raw):
    averages(root, raw, MANY)
    run(root, 2, 2)
    few = run(root, FEW, 2)
    turns = np.array([[run(root, MANY, count) for count in (1, 2)] for _ in range(3)])
    (alone, many), ratios = np.median(turns, axis=0), turns[:, 0, 0] / turns[:, 1, 0]
    each, job = (many[2] - few[2]) / (MANY - FEW), alone[0] / MANY
    row = {
        "one worker (s)": round(alone[0]),
        "two workers (s)": round(many[0]),
        "times as fast": spread(ratios, 2),
        "scheduler's time for each job (ms)": round(1e3 * each),
        "workers that it could keep busy": round(job / each),
    }
    report(f"A study of {MANY} jobs", row)
    growth(f"{MANY} jobs against {FEW}", few, many)


def events(root, raw):
    options = "--event 1 --event 2 --each-event --band 1 40 --window 70ms 110ms --method rap-music"
    silent, peaks = raw.copy().apply_function(lambda values: 0 * values, picks="stim"), []
    for copies in (1, 10):
        file = root / f"{copies}_raw.fif"
        mne.concatenate_raws([raw.copy(), *[silent] * (copies - 1)]).save(file)
        words = (file, *options.split(), "--out", root / f"events-{copies}")
        peaks.append(in_process("-m", "quietfield", "localize", *words)[1])
    cost("event by event, in a recording of 240 s against 24 s", None, *peaks[::-1])


if __name__ == "__main__":
    recording = mne.io.read_raw_fif(AUDVIS, preload=True)
    recording.info["bads"] = ["MEG 2443"]
    sections = {"workers": workers, "waiting": waiting, "events": events}
    with saving_figures():
        for name in sys.argv[1:] or sections:
            with tempfile.TemporaryDirectory() as scratch:
                sections[name](Path(scratch), recording)
