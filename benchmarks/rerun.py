"""Rerun the standard benchmarks whose figures are out of date, and update the manual.

Runs that measure accuracy go two at a time, on one thread each. Runs that measure time go last,
one at a time. A run that is current is skipped, so the same command resumes after an interruption.
"""

import argparse
import fnmatch
import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from publish import publish
from record import is_current, read
from standard import ALONE, HERE, RUNS

THREADS = ("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
# These would slow down one side of a comparison.
HANDICAPS = (*THREADS, "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "MNE_USE_NUMBA")


def environment(run):
    if run.timed:
        return {key: os.environ[key] for key in os.environ.keys() - HANDICAPS} | {ALONE: "1"}
    return os.environ | dict.fromkeys(THREADS, "1")


def execute(name):
    """Run one benchmark and print its output when it ends. Returns whether it succeeded."""
    script, *words = shlex.split(RUNS[name].command)
    print(f"{name}: started", flush=True)
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, HERE / script, *words],
        env=environment(RUNS[name]),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    outcome = "failed, and keeps its earlier figures," if done.returncode else "finished"
    minutes = (time.perf_counter() - start) / 60
    print(f"{done.stdout}\n{name}: {outcome} after {minutes:.1f} min", flush=True)
    return done.returncode == 0


def status(name):
    figures, missing = read(name), RUNS[name].missing()
    state = "never run" if figures is None else "current" if is_current(name) else "stale"
    facts = [f"took {figures['seconds'] / 60:.1f} min"] if figures and figures["seconds"] else []
    facts += ["runs alone"] * RUNS[name].timed + [f"needs {each}" for each in missing]
    return f"{name:28}{state:11}{'; '.join(facts)}".rstrip()


def rerun(names, again=False, jobs=2):
    """Returns the names of the runs that failed."""
    due = []
    for name in names:
        if not again and is_current(name):
            print(f"{name}: skipped, because its figures are current")
        elif missing := RUNS[name].missing():
            print(f"{name}: skipped, because it needs {' and '.join(missing)}")
        else:
            due.append(name)
    failed = []
    for timed, workers in ((False, jobs), (True, 1)):
        own = [name for name in due if RUNS[name].timed == timed]
        with ThreadPoolExecutor(workers) as pool:
            failed += [name for name, ok in zip(own, pool.map(execute, own), strict=True) if not ok]
    return failed


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["*"], help="names, or patterns like 'speed-*'")
    parser.add_argument("--list", action="store_true", help="only say which figures are stale")
    parser.add_argument("--again", action="store_true", help="also rerun those that are current")
    parser.add_argument("--jobs", type=int, default=2, help="how many accuracy runs go at once")
    options = parser.parse_args(words)
    matches = {pattern: fnmatch.filter(RUNS, pattern) for pattern in options.names}
    if unknown := [pattern for pattern, own in matches.items() if not own]:
        parser.error(f"no standard run is called {' or '.join(unknown)}. --list gives the names.")
    if options.jobs < 1:
        parser.error("--jobs must be 1 or more.")
    names = list(dict.fromkeys(name for own in matches.values() for name in own))
    if options.list:
        print(*map(status, names), sep="\n")
        return
    try:
        failed = rerun(names, options.again, options.jobs)
    finally:
        publish()
    if failed:
        sys.exit(f"These runs failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
