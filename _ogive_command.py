"""The entry point of the `ogive` command.

Many projects have a package called `app`, and one on PYTHONPATH would be imported in place of ours.
So the command starts here, and takes its packages from beside this file. That is arranged on import,
because workers import this module again and never call `main`.
"""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder


class _OwnPackagesFirst:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in ("app", "tdigest"):
            return None
        return PathFinder.find_spec(name, [os.path.dirname(__file__)])


sys.meta_path.insert(0, _OwnPackagesFirst())


def main() -> None:
    from app.cli.main import main as run

    run()
