import os
import shutil
import subprocess
import sysconfig

import pytest

from tests.support.processes import ROOT

LINT_TOOLS = ("hadolint", "kubernetes-validate")


@pytest.fixture
def check(program, monkeypatch):
    """check(name, *arguments) runs a checker in the checkout, requires success, and returns its output."""
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)

    def run(name, *arguments):
        if name in LINT_TOOLS and not shutil.which(name):
            (pytest.fail if os.environ.get("OGIVE_TEST_LINT") else pytest.skip)(
                f"`make lint` installs {name}"
            )
        done = subprocess.run(
            [program(name), *arguments], cwd=ROOT, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


@pytest.fixture
def secrets(tmp_path):
    folder = tmp_path / "secrets"
    subprocess.run([ROOT / "deploy" / "make-secrets.sh", folder], check=True, capture_output=True)
    return folder
