"""How often a source is reported in real EEG that is cut at random times, so has no response."""

import argparse
from collections import defaultdict

import numpy as np
from common import out_of, percent
from record import report, saving_figures, show
from recordings import FORMS, HALVES, null_set

import quietfield as qf

INPUTS = {
    "average": "their average",
    "covariance": "the average and a covariance",
    "contrast": "a contrast of two sets of epochs",
    "contrast of averages": "a contrast of two averages",
    "few trials": "2 to 5 trials with 2 s of baseline",
}


def false_alarms(form, method, arguments):
    """Whether each set gets a source, by subgroup. Sets that are refused are counted apart."""
    found = defaultdict(list)
    for index in range(arguments.sets):
        case = null_set(form, index, arguments.half, arguments.seed)
        chosen, window = method, case.window
        if method in ("dics", "ufo-music"):  # they need more samples than a component's window has
            chosen, window = qf.Dics(band=(8, 30)) if method == "dics" else method, (0, 0.4)
        try:
            result = qf.localize(case.data, window, chosen, **case.options)
        except qf.InputError:
            found["refused"].append(False)
            continue
        for stratum in ("all", *case.strata):
            found[stratum].append(bool(result.sources))
    return found


def run(arguments):
    for method in arguments.methods:
        for form in arguments.forms:
            found = false_alarms(form, method, arguments)
            refused, every = found.pop("refused", []), found.pop("all", [])
            subgroups = [
                {"subgroup": name, "sets with a source": out_of(flags)}
                for name, flags in sorted(found.items())
            ]
            show(f"{method}, {form}, {arguments.half} half", *subgroups)
            row = {"input": INPUTS.get(form, form), "method": f"`{method}`", "sets": len(every)}
            row["source reported (%)"] = percent(every, 1)
            if found:
                worst = max(found, key=lambda name, found=found: np.mean(found[name]))
                row["worst subgroup"] = f"{worst}: {out_of(found[worst])}"
            report("False alarms in EEG with no response", row | {"refused": len(refused)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", default="held-out", choices=HALVES)
    parser.add_argument("--forms", nargs="+", default=FORMS, choices=FORMS)
    parser.add_argument("--methods", nargs="+", default=["bayes"])
    parser.add_argument("--sets", type=int, default=300, help="for each form")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", dest="sets", action="store_const", const=20, help="20 sets")
    with saving_figures():
        run(parser.parse_args())
