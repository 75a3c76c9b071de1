"""The docs say what the product does."""

import json
import re
import shlex
import subprocess

import pytest

from app.settings import Settings, flag
from tests.support.processes import OGIVE, ROOT, clean_env

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_examples_run(serve, program, tmp_path):
    program("curl")
    server, output = serve(), ""
    for page in ("README.md", "docs/http.md", "docs/prometheus.md", "docs/operations.md"):
        for code in re.findall(r"```sh\n((?:curl|ogive) .*?)```", (ROOT / page).read_text(), re.S):
            code = code.replace("http://127.0.0.1:8080", server.url).replace(
                "curl ", "curl -sS --fail-with-body "
            )
            command = ["bash", "-ec", f'ogive() {{ {shlex.join(OGIVE)} "$@"; }}\n{code}']
            env = clean_env(OGIVE_DATA_DIR=str(server.data_dir))
            output += subprocess.check_output(command, cwd=tmp_path, env=env, text=True, timeout=120)
    shown = re.search(r"```json\n(.*?)```", (ROOT / "docs/http.md").read_text(), re.S)[1]
    assert json.dumps(json.loads(shown), separators=(",", ":")) in output
    assert "Restored 2 series" in output


def test_every_setting_and_own_metric_is_described(replica):
    settings, metrics = ((ROOT / "docs" / page).read_text() for page in ("settings.md", "prometheus.md"))
    assert re.findall(r"^\| `(--[\w-]+)`", settings, re.M) == list(map(flag, Settings.model_fields))
    names = re.findall(r"^# TYPE (\w+)", replica.ask("/metrics").text, re.M)
    assert names and [name for name in names if name not in metrics] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
