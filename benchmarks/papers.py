"""One paper's claims, as `quietfield reproduce` tests them, with its pictures for the manual."""

import argparse
import shutil
import tempfile
from pathlib import Path

from common import AUDVIS
from record import report, saving_figures
from standard import HERE

from quietfield.papers.reproduce import PAPERS, reproduce

IMAGES = HERE.parent / "docs" / "images"


def run(paper, real_noise):
    with tempfile.TemporaryDirectory() as folder:
        claims = reproduce(paper, Path(folder, "out"), str(AUDVIS) if real_noise else None, False)
        for shown in () if real_noise else IMAGES.glob(f"{paper}-*.png"):
            shutil.copyfile(Path(folder, "out", shown.name), shown)
    rows = [
        {
            "claim": each["claim"],
            "the paper": str(each["paper_value"]),
            "quietfield": str(each["value"]).removesuffix(".0"),
            "holds": "yes" if each["holds"] else "**no**",
        }
        for each in claims
    ]
    report("Claims, on real noise" if real_noise else "Claims", *rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=PAPERS)
    parser.add_argument("--real-noise", action="store_true", help="use MNE's sample recording")
    options = parser.parse_args()
    with saving_figures():
        run(options.paper, options.real_noise)
