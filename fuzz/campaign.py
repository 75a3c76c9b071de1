"""Runs one target's cases, seed after seed. `python -m fuzz` starts this inside its instrumented copy."""

import faulthandler
import importlib
import sys
import time
from collections import Counter
from pathlib import Path

import tdigest

HANG_SECONDS = 60


def main(target, first_seed, seconds, progress):
    assert Path(tdigest.__file__).resolve().is_relative_to(Path.cwd()), "this is not the instrumented kernel"
    case = importlib.import_module(f"fuzz.{target}").case
    deadline, seed, totals = time.monotonic() + float(seconds), int(first_seed), Counter()
    while True:
        Path(progress).write_text(str(seed))  # a sanitizer ends the process with no chance to say
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        totals += case(seed)
        if time.monotonic() > deadline:
            break
        seed += 1
    counts = ", ".join(f"{count:,} {what}" for what, count in sorted(totals.items()))
    print(f"{target}: no fault in seeds {first_seed} to {seed}: {counts}")


if __name__ == "__main__":
    main(*sys.argv[1:])
