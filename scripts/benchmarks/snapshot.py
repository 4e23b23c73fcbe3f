"""The snapshot protocol: coded-exposure video, 8 frames from each measurement."""

import argparse

import protocols
from protocols import snapshot


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    protocols.add_arguments(parser, "rwl1-df,tv-window")
    arguments = parser.parse_args(argv)

    def run(contender, case):
        x, seconds = protocols.timed(protocols.tracker_for(contender, case, arguments.lag, arguments.smooth), case)
        return snapshot.score(x, case.truth), seconds / x.shape[1:3].numel()

    cases = snapshot.cases(arguments.data, snapshot.VALIDATION if arguments.validation else snapshot.REPORTING)
    chosen = (case for case in cases if arguments.only in case.name)
    protocols.print_table(chosen, protocols.contenders(arguments), run, "PSNR in dB")


if __name__ == "__main__":
    main()
