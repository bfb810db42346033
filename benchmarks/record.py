"""Prints a benchmark's tables, and saves those of a standard run in `benchmarks/figures/`.

A script calls `report` with each table or row, inside `with saving_figures():`.
"""

import ast
import hashlib
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager
from datetime import date
from functools import cache
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path

from standard import ALONE, HERE, RUNS

import quietfield
from quietfield.base.atomic import whole_file

FIGURES = HERE / "figures"
PACKAGE = Path(quietfield.__file__).parent
# These parts only pass a result on to the user, so they can change its speed but not its accuracy.
FRONT_ENDS = re.compile(r"cli/|study/|report/(?!diagnostics/)")

_reported = {}


def report(title, *rows):
    """Print rows, each a dict of cells by column, and add them to the table with that title."""
    show(title, *rows)
    for row in rows:
        _reported.setdefault(title, []).append(row)


def show(title, *rows):
    """Print rows that the manual does not need."""
    if not rows:
        return
    columns, *cells = grid(rows)
    widths = [
        max(8, *map(len, name.split() + own)) for name, *own in zip(columns, *cells, strict=True)
    ]
    header = zip_longest(*map(textwrap.wrap, columns, widths), fillvalue="")
    print(f"\n{title}")
    for line in (*header, ["-" * width for width in widths], *cells):
        print("  ".join(map(str.ljust, line, widths)).rstrip(), flush=True)


def grid(rows):
    """The columns' names, and then each row's cells as text. Floats get one decimal."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    cells = ([row.get(name, "–") for name in columns] for row in rows)
    return [columns, *([format(c, "z.1f" * isinstance(c, float)) for c in own] for own in cells)]


@contextmanager
def saving_figures():
    """Save what is reported, if the command is exactly a standard one and runs to its end.

    Timings are saved only under `rerun.py`, which runs nothing else beside them.
    """
    words = [Path(sys.argv[0]).name, *sys.argv[1:]]
    name = next((name for name, run in RUNS.items() if shlex.split(run.command) == words), None)
    if name is None or (RUNS[name].timed and ALONE not in os.environ):
        yield
        print("\nThese figures were not saved. `benchmarks/rerun.py` makes the standard runs.")
        return
    figures = {
        "command": RUNS[name].command,
        "processor": _processor(),
        "software": f"Python {platform.python_version()} and MNE {version('mne')}",
        "date": date.today().isoformat(),
        "commits": _commit(),
        "source": source_hash(name),
        "current": True,
    }
    start = time.perf_counter()
    yield
    figures["seconds"] = round(time.perf_counter() - start)
    figures["cpu_seconds"] = round(sum(os.times()[:4]))
    write(name, figures | {"tables": {title: grid(rows) for title, rows in _reported.items()}})
    print(f"\nSaved figures/{name}.json. `benchmarks/publish.py` puts it into the manual.")


def read(name):
    """A standard run's figures, or None if it has never been run."""
    path = FIGURES / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else None


def write(name, figures):
    text = json.dumps(figures, indent=1, ensure_ascii=False)
    row_on_a_line = re.sub(r"\n {4}|\n {3}(?=\])", "", text)
    with whole_file(FIGURES / f"{name}.json", overwrite=True) as draft:
        draft.write_text(row_on_a_line + "\n", encoding="utf-8")


def is_current(name):
    """Whether the saved figures come from today's command and code."""
    figures = read(name)
    return figures is not None and figures["source"] == source_hash(name)


def source_hash(name):
    """A hash of the command, the benchmark's scripts and the package, but not of their comments."""
    run = RUNS[name]
    package = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("[!.]*.*")}
    paths = {
        key: path
        for key, path in package.items()
        if "__pycache__" not in key and (run.timed or not FRONT_ENDS.match(key))
    }
    paths |= {path.name: path for path in _scripts(HERE / run.command.split()[0], set())}
    found = hashlib.sha256(run.command.encode())
    for key, path in sorted(paths.items()):
        found.update(key.encode() + _content(path))
    return found.hexdigest()[:16]


def _scripts(path, found):
    """Add a script and all others that it imports or names, except those that save figures."""
    if path not in found and path.stem not in ("record", "standard") and path.exists():
        found.add(path)
        for names in re.findall(r"(?:from|import) (\w+)|(\w+)\.py", _content(path).decode()):
            _scripts(HERE / f"{''.join(names)}.py", found)
    return found


@cache
def _content(path):
    """A file's bytes. Python code is rewritten without its comments, docstrings and layout."""
    if path.suffix != ".py":
        return path.read_bytes()
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = node.body[ast.get_docstring(node) is not None :]
    return ast.unparse(tree).encode()


def _processor():
    info = Path("/proc/cpuinfo")
    model = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"


def _commit():
    """The package's commit in a list, which is empty outside a Git repository."""

    def git(*words):
        return subprocess.run(["git", *words], cwd=PACKAGE, capture_output=True, text=True).stdout

    commit = git("rev-parse", "--short", "HEAD").strip()
    changed = git("status", "--porcelain", "--", ".", ":/benchmarks/*.py")
    return [commit + " with uncommitted changes" * bool(changed)] if commit else []
