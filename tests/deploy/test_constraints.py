import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.processes import ROOT


def test_every_requirement_is_pinned_to_a_version_that_it_allows():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pairs = [line.split("==") for line in lines if not line.startswith("#")]
    pins = {canonicalize_name(name, validate=True): version for name, version in pairs}
    file = tomllib.loads((ROOT / "pyproject.toml").read_text())
    groups = [file["build-system"]["requires"], file["project"]["dependencies"]]
    for group in (*groups, *file["project"]["optional-dependencies"].values()):
        for wanted in map(Requirement, group):
            pin = pins.get(canonicalize_name(wanted.name))
            assert pin, f"{wanted.name} is not in constraints.txt; run `make constraints`"
            assert wanted.specifier.contains(pin, prereleases=True), wanted
