"""Repeats the experiments of the t-digest paper (Dunning and Ertl, 2019): prints tables and draws plots.

python benchmarks/paper.py [--quick] [--out FOLDER] [EXPERIMENT ...]
"""

import argparse
import time
from pathlib import Path

from paper_experiments import compression, merges, overlap, scales, versus_qdigest

EXPERIMENTS = {
    "scales": scales,
    "compression": compression,
    "overlap": overlap,
    "merges": merges,
    "qdigest": versus_qdigest,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="two trials in place of the paper's 20 or 50")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="for the plots (%(default)s)")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"no experiment {min(unknown)}; there are {', '.join(EXPERIMENTS)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.experiments or EXPERIMENTS:
        experiment, started = EXPERIMENTS[name], time.process_time()
        trials = 2 if arguments.quick else experiment.TRIALS
        print(f"## {experiment.__doc__.splitlines()[0]} ({trials} trials)\n")
        experiment.run(trials, plot := arguments.out / f"paper-{name}.png")
        print(f"{plot}; {time.process_time() - started:.0f} s of CPU\n", flush=True)


if __name__ == "__main__":
    main()
