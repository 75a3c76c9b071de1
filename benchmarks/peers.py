"""Compares the digest with other Python sketches and prints Markdown tables. Needs the `bench` extra."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from benchmarks.digest import accuracy, changing, speed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["accuracy", "changing", "speed"], help="run one part")
    parser.add_argument("--seeds", type=int, default=10, help="data sets of each kind (default 10)")
    parser.add_argument("--repeats", type=int, default=7, help="timings to take the best of (default 7)")
    parser.add_argument("--data", type=Path, help="a folder with the public data files of docs/accuracy.md")
    options = parser.parse_args()
    if min(options.seeds, options.repeats) < 1:
        parser.error("--seeds and --repeats must be at least 1")
    if options.data and not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")
    if options.only in (None, "accuracy"):
        accuracy.report(options.seeds, options.data)
    if options.only in (None, "changing"):
        changing.report(options.seeds)
    if options.only in (None, "speed"):
        speed.report(options.repeats)


if __name__ == "__main__":
    main()
