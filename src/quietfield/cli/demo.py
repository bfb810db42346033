"""`quietfield demo`."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from quietfield.cli.localize import Figure, Overwrite, Report, Verbose, show_result, written
from quietfield.cli.terminal import say, working


def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write. Default: a new quietfield-demo."),
    ] = None,
    report: Report = True,
    figure: Figure = False,
    overwrite: Overwrite = False,
    verbose: Verbose = False,
) -> None:
    """Simulate a noisy recording, save it, localize it, and compare with the truth."""
    places = (Path("quietfield-demo" + f"-{n}" * (n > 1)) for n in count(1))
    out = out or next(place for place in places if overwrite or not place.exists())
    with working():
        from dataclasses import replace

        import numpy as np

        from quietfield.api import output
        from quietfield.api.job import Job, compute
        from quietfield.base.records import as_dict
        from quietfield.results import folder
        from quietfield.results.run import Provenance
        from quietfield.simulate.demo import N_TRIALS, WINDOW, recording

        with folder.replacing(out, overwrite) as draft:
            epochs, truth, ratio = recording()
            say(
                f"Simulated both auditory cortices and the left postcentral gyrus: {N_TRIALS} MEG "
                f"trials, SNR {ratio:.2f}.\n"
            )
            epochs.save(draft / folder.DEMO, verbose="error")
            job = Job(str(draft / folder.DEMO), {"window": WINDOW})
            results = compute(job)[0]
            assert isinstance(results, list)
            command = replace(job, file=str(out / folder.DEMO)).command()
            result = replace(results[0], run=results[0].run | as_dict(Provenance(command=command)))
            apart = 1e3 * np.linalg.norm(result.positions()[:, None] - truth, axis=2).min(axis=1)
            show_result(result, verbose, more={"error (mm)": [f"{each:.1f}" for each in apart]})
            output.write([result], draft, report, figure, None)
    say(f"\n{written(out)}")
