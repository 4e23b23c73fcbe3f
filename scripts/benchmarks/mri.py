"""The MRI protocol: real magnitude series with simulated phase, coils and sampling. `bart` names the offline rival."""

import argparse
import itertools
from pathlib import Path

import protocols
from protocols import bart, mri


def search_bart(cases, cache):
    """Halve or double one of BART's weights at a time, for as long as that helps."""
    for case in cases:
        scores, best = {}, bart.CARTESIAN
        while True:
            steps = itertools.product(best._fields, (1, 2, 0.5))
            for weights in (best._replace(**{name: factor * getattr(best, name)}) for name, factor in steps):
                if weights not in scores:
                    scores[weights] = mri.score(bart.reconstruct(case, cache, weights)[0], case.truth)
                    print(f"{case.name}: {weights} {scores[weights]:.2f} dB", flush=True)
            if best == (best := min(scores, key=scores.get)):
                break
        print(f"{case.name}: the best are {best}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    protocols.add_arguments(parser, "view-sharing,rwl1-df,tv-window")
    parser.add_argument("--cache", type=Path, help="a folder that keeps BART's results")
    parser.add_argument("--search-bart", action="store_true", help="search BART's weights on the validation series")
    arguments = parser.parse_args(argv)

    def run(contender, case):
        if contender == "bart":
            x, seconds = bart.reconstruct(case, arguments.cache)
        else:
            x, seconds = protocols.timed(protocols.tracker_for(contender, case, arguments.lag, arguments.smooth), case)
        return mri.score(x, case.truth), seconds / x.shape[1]

    series = mri.VALIDATION if arguments.validation or arguments.search_bart else mri.REPORTING
    cases = (case for case in mri.cases(arguments.data, series) if arguments.only in case.name)
    if arguments.search_bart:
        search_bart(cases, arguments.cache)
    else:
        protocols.print_table(cases, protocols.contenders(arguments), run, "NMSE in dB")


if __name__ == "__main__":
    main()
