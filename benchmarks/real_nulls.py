"""How often real recordings that are cut at random times get a source. None has a response."""

import argparse
from collections import defaultdict

from recordings import FORMS, HALVES, null_set

import quietfield as qf


def false_alarms(form, method, arguments):
    """Whether each set has a source, by stratum. A set that is refused is counted apart."""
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
            print(f"\n{method}, {form}, {arguments.half} half")
            for stratum, flags in sorted(found.items()):
                share = sum(flags) / len(flags)
                print(f"  {stratum:16}{sum(flags):4} of {len(flags):4}{share:7.1%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", default="held-out", choices=HALVES)
    parser.add_argument("--forms", nargs="+", default=FORMS, choices=FORMS)
    parser.add_argument("--methods", nargs="+", default=["bayes"])
    parser.add_argument("--sets", type=int, default=300, help="for each form")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", dest="sets", action="store_const", const=20, help="20 sets")
    run(parser.parse_args())
