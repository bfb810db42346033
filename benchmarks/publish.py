"""Fill the marked blocks of the README and the manual from the files in `benchmarks/figures/`.

A block lies between `<!-- figures: NAME -->` and `<!-- /figures -->`. NAME is a standard run, or
`headline` for the README's summary. Figures whose code has changed are first marked as not current.
"""

import re

from record import is_current, read, write
from standard import HERE, RUNS

from quietfield.base.atomic import whole_file

BLOCK = re.compile(r"(<!-- figures: (\S+) -->\n).*?(<!-- /figures -->)", re.S)
SENSORS = ("203 gradiometers", "59 electrodes", "30 electrodes")


def pages():
    return [HERE.parent / "README.md", *sorted((HERE.parent / "docs").glob("*.md"))]


def filled(text):
    def fill(match):
        parts = headline() if match[2] == "headline" else block(match[2])
        return match[1] + "\n" + "\n\n".join(parts) + "\n\n" + match[3]

    return BLOCK.sub(fill, text)


def markdown(table):
    columns, *rows = ([cell.replace("|", r"\|") for cell in row] for row in table)
    return "\n".join(f"| {' | '.join(row)} |" for row in (columns, ["---"] * len(columns), *rows))


def block(name):
    """The paragraphs that show one standard run: its tables, and where they come from."""
    if name not in RUNS:
        raise SystemExit(f"A block is called {name}, but benchmarks/standard.py has no such run.")
    if (figures := read(name)) is None:
        return [
            f"*No figures have been saved yet.* `python benchmarks/rerun.py {name}` makes them."
        ]
    tables = [f"**{title}**\n\n{markdown(table)}" for title, table in figures["tables"].items()]
    took = f", in {max(figures['seconds'] / 60, 0.1):.1f} min" if figures["seconds"] else ""
    machine = f"{figures['processor']}; {figures['software']}"
    command = f"`python benchmarks/{figures['command']}`"
    return [*tables, f"<sub>{origin(figures)}{took} ({machine}), by {command} (`{name}`).</sub>"]


def origin(figures):
    commits = figures["commits"]
    where = f" at commit{'s' * (len(commits) > 1)} {', '.join(commits)}" if commits else ""
    if figures["current"]:
        return f"Measured on {figures['date']}{where}"
    return f"**From an earlier version of quietfield**, recorded on {figures['date']}{where}"


def cell(name, title, row, column):
    """One figure of a run. `row` is the first cell of its row."""
    columns, *rows = read(name)["tables"][title]
    return {own[0]: own for own in rows}[row][columns.index(column)]


def headline():
    """The README's summary, of which every figure is a cell of a table in the manual."""
    measures = (
        "right number of sources (%)",
        "95 % region contains the source (%)",
        "median error (mm)",
        "median radius of the region (mm)",
    )
    simulated = [["", "MEG, " + SENSORS[0], *(f"EEG, {each}" for each in SENSORS[1:])]]
    simulated += [
        [measure, *(cell("real-heads", own, "all ten focal cases", measure) for own in SENSORS)]
        for measure in measures
    ]

    def alarms(data):
        row = ("no-response", "False alarms in EEG with no response", data)
        return f"{cell(*row, 'source reported (%)')} % of {cell(*row, 'sets')} sets"

    def n1(method):
        title = "Median distance from the textbook (mm)"
        return f"{cell('known-generators', title, 'N1 to tones', method)} mm"

    peers = ", ".join(n1(method) for method in ("eLORETA", "`fit_dipole`", "RAP-MUSIC"))
    real = [
        ["", "result"],
        ["false alarms on epochs with no response (the aim is 5 %)", alarms("epochs")],
        ["false alarms on their average", alarms("their average")],
        ["median distance of the auditory N1 from Heschl's gyrus", n1("quietfield")],
        ["the same for MNE's eLORETA, `fit_dipole` and RAP-MUSIC", peers],
    ]
    times = ("quietfield (s)", "MNE (s)", "times as fast")
    speed = [["", *times]]
    for kind in ("MEG", "EEG"):
        row = ("speed-command", "Time beside MNE", f"the default command, {kind}")
        speed.append([kind, *(cell(*row, column) for column in times)])
    names = {
        "Simulations": "real-heads",
        "False alarms": "no-response",
        "N1": "known-generators",
        "Speed": "speed-command",
    }
    origins = "<br>".join(f"{what}: {origin(read(name))}." for what, name in names.items())
    return [
        "One to four simulated sources in five real heads with real noise, localized with no MRI "
        "([method](docs/benchmarks.md#real-heads)). The model's constants were set on these heads.",
        markdown(simulated),
        "Real EEG of people on whom no constant was set "
        "([method](docs/benchmarks.md#real-recordings)):",
        markdown(real),
        "The default command with its report, beside an MNE script for RAP-MUSIC "
        f"({read('speed-command')['processor']}; [method](docs/benchmarks-speed.md)):",
        markdown(speed),
        f"<sub>{origins}</sub>",
    ]


def publish():
    for name in RUNS:
        if (figures := read(name)) and figures["current"] != is_current(name):
            write(name, figures | {"current": not figures["current"]})
    for page in pages():
        text = page.read_text(encoding="utf-8")
        if (new := filled(text)) != text:
            with whole_file(page, overwrite=True) as draft:
                draft.write_text(new, encoding="utf-8")
            print(f"Updated {page.name}.")


if __name__ == "__main__":
    publish()
