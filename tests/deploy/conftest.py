import os
import subprocess
import sysconfig

import pytest

from tests.support.processes import ROOT


@pytest.fixture
def check(program, monkeypatch):
    """check(name, *arguments) runs a checker in the checkout, requires success, and returns its output."""
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)

    def run(name, *arguments):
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
