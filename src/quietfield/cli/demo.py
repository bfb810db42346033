"""`quietfield demo`."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from quietfield.cli.localize import Overwrite, Report, show_result
from quietfield.cli.terminal import say, show_table, working

if TYPE_CHECKING:
    from quietfield.base.arrays import Array


def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write. Default: a new quietfield-demo."),
    ] = None,
    report: Report = True,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a noisy recording, save it, localize it, and compare with the truth."""
    places = (Path("quietfield-demo" + f"-{n}" * (n > 1)) for n in count(1))
    out = out or next(place for place in places if overwrite or not place.exists())
    with working():
        from dataclasses import replace

        from quietfield.api import output
        from quietfield.api.job import Job, compute
        from quietfield.base.records import as_dict
        from quietfield.results import folder
        from quietfield.results.run import Provenance
        from quietfield.simulate.demo import N_TRIALS, WINDOW, recording

        with folder.replacing(out, overwrite) as draft:
            epochs, truth, ratio = recording()
            say(
                f"Simulated {N_TRIALS} trials on 306 channels. In their average, signal over "
                f"noise is {ratio:.2f}."
            )
            epochs.save(draft / folder.DEMO, verbose="error")
            job = Job(str(draft / folder.DEMO), {"window": WINDOW})
            results = compute(job)[0]
            assert isinstance(results, list)
            command = replace(job, file=str(out / folder.DEMO)).command()
            result = replace(results[0], run=results[0].run | as_dict(Provenance(command=command)))
            show_result(result)
            if result.sources:
                _compare(result.positions(), truth)
            output.write([result], draft, report, None)
    say(f"\nWrote {out}" + f". Open {out / 'report.html'}" * report)


def _compare(positions: "Array", truth: "Array") -> None:
    import numpy as np

    distances = np.linalg.norm(truth[:, None] - positions, axis=2)
    places = {"true": truth, "found": positions[distances.argmin(axis=1)]}
    table = {
        f"{title} x, y, z (mm)": [", ".join(f"{v:.1f}" for v in place) for place in each * 1e3]
        for title, each in places.items()
    }
    say()
    show_table(table | {"error (mm)": [f"{error:.1f}" for error in distances.min(axis=1) * 1e3]})
