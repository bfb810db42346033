"""Run the experiments, and write their figures, their page and their claims."""

import json
import re
import warnings
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from quietfield.base.atomic import require_free, require_ours, whole_folder
from quietfield.base.compute import single_threaded_blas
from quietfield.base.errors import InputError, QuietfieldWarning, log, require_choice
from quietfield.papers import jun_2006, niijima_ueno, sekihara_1994, sekihara_1997, van_veen_1997
from quietfield.papers.common import Outcome
from quietfield.read.formats import read_recording
from quietfield.report.html import fill, matplotlib_figure

CLAIMS, PAGE = "claims.json", "report.html"
PAPERS: dict[str, Callable[[], Outcome]] = {
    "sekihara-1994": sekihara_1994.run,
    "sekihara-1997": sekihara_1997.run,
    "van-veen-1997": van_veen_1997.run,
    "niijima-ueno": niijima_ueno.run,
    "jun-2006": jun_2006.run,
}


def reproduce(
    paper: str | None, out: Path, noise: str | None, overwrite: bool
) -> list[dict[str, Any]]:
    """Returns the claims. A paper's subject may follow its name, as in sekihara-1997-music."""
    chosen = dict(PAPERS)
    if paper is not None:
        paper = next((name for name in PAPERS if paper.lower().startswith(name)), paper)
        require_choice("paper", paper, PAPERS)
        chosen = {paper: PAPERS[paper]}
    require_free(out, CLAIMS, overwrite)
    if noise is not None:
        if "jun-2006" not in chosen:
            raise InputError("Only jun-2006 runs on real noise. Leave --noise out.")
        chosen["jun-2006"] = partial(jun_2006.run, raw=read_recording(noise))

    outcomes = {}
    with warnings.catch_warnings(), single_threaded_blas():
        warnings.simplefilter(
            "ignore", QuietfieldWarning
        )  # the experiments provoke them on purpose
        for name, run in chosen.items():
            log.info("Reproducing %s", name)
            outcomes[name] = run()
    claims = [
        {"paper": name, **asdict(each)}
        for name, outcome in outcomes.items()
        for each in outcome.claims
    ]
    earlier = _earlier_figures(out)
    with whole_folder(out, CLAIMS, overwrite, earlier) as draft:
        sections = []
        for name, outcome in outcomes.items():
            for title, figure in outcome.figures.items():
                figure.savefig(draft / f"{name}-{title}.png", dpi=90)
            sections.append(
                {
                    "title": outcome.title,
                    "settings": outcome.settings,
                    "table": _claim_table(outcome),
                    "figures": [matplotlib_figure(f, t) for t, f in outcome.figures.items()],
                }
            )
        (draft / PAGE).write_text(
            fill("papers.html", papers=sections, claims=claims), encoding="utf-8"
        )
        (draft / CLAIMS).write_text(json.dumps(claims, indent=1) + "\n", encoding="utf-8")
        require_ours(draft, out, [*earlier, PAGE, CLAIMS] if (out / CLAIMS).exists() else [])
    return claims


def _claim_table(outcome: Outcome) -> dict[str, list[str]]:
    claims = outcome.claims
    return {
        "claim": [each.claim for each in claims],
        "paper": [str(each.paper_value) for each in claims],
        "quietfield": [str(each.value) for each in claims],
        "holds": ["yes" if each.holds else f"No. {each.reason}" for each in claims],
    }


def _earlier_figures(out: Path) -> tuple[str, ...]:
    """The files of the figures that an earlier page shows, paper by paper."""
    try:
        claims = json.loads((out / CLAIMS).read_text(encoding="utf-8"))
        names = dict.fromkeys(each["paper"] for each in claims if each["paper"] in PAPERS)
        sections = (out / PAGE).read_text(encoding="utf-8").split("<h2>")[1:]
    except (OSError, ValueError, TypeError, KeyError):
        return ()
    return tuple(
        f"{name}-{title}.png"
        for name, section in zip(names, sections, strict=False)
        for title in re.findall(r'alt="([\w-]+)"', section)
    )
