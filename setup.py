"""Builds the Cython modules; everything else is declared in pyproject.toml."""

import os
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

KERNEL = Path("tdigest")


def extension(source: Path) -> Extension:
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=[numpy.get_include(), str(source.parent)],
        # A module of the service may compile the digest's kernel in, too.
        depends=sorted({str(header) for folder in (source.parent, KERNEL) for header in folder.rglob("*.h")}),
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        # Fused multiply-add would make stored digests differ from one CPU to the next.
        extra_compile_args=["-O3", "-g0", "-ffp-contract=off", "-Wno-unused-function"],
    )


sources = sorted(source for package in ("tdigest", "app") for source in Path(package).rglob("*.pyx"))
modules = cythonize([extension(source) for source in sources], build_dir="build", language_level=3)
setup(ext_modules=modules, options={"build_ext": {"parallel": os.cpu_count()}})
