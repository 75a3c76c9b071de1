"""The main job, from a wheel that was built from the sdist and installed outside the checkout."""

import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pytest

from tests.support.processes import OGIVE, ROOT, Ogive, Prometheus, wait_until
from tests.support.truth import rank_error

pytestmark = pytest.mark.xdist_group("installed")


@pytest.fixture(scope="module")
def installed(tmp_path_factory, quick_build_env):
    folder = tmp_path_factory.mktemp("installed")
    leftovers = shutil.ignore_patterns(".*", "*.so", "*.egg-info", "build", "dist", "__pycache__")
    shutil.copytree(ROOT, folder / "source", ignore=leftovers)
    pinned = dict.fromkeys(("PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT"), (ROOT / "constraints.txt").as_uri())
    command = [sys.executable, "-m", "build", "-o", folder, folder / "source"]
    built = subprocess.run(command, env=quick_build_env | pinned, capture_output=True, text=True)
    assert built.returncode == 0, built.stdout + built.stderr
    shutil.rmtree(folder / "source")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "venv"], check=True)
    python = folder / "venv/bin/python"
    [wheel] = folder.glob("*.whl")
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-deps", wheel], check=True
    )
    # The dependencies come from this environment. Its link to the checkout is not followed.
    [packages] = folder.glob("venv/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "venv/bin/ogive"


@pytest.fixture
def server(installed, tmp_path):
    # With no snapshot between the writes, their digests merge in the same order before and after a restart.
    server = Ogive(tmp_path, "--snapshot-interval", "1h")
    server.command[: len(OGIVE)] = [str(installed)]
    del server.env["PYTHONPATH"]
    with server:
        yield server


def test_the_package_holds_all_that_it_serves(server):
    assert server.write("m", [1], params={"durable": "true"}) == {"accepted": 1}
    for path in ("/", "/docs", "/openapi.json", "/metrics"):
        assert server.http.get(path).status_code == 200
    for file in (ROOT / "app/dashboard").rglob("*.*"):
        if file.is_file() and file.suffix != ".html":
            assert server.http.get(f"/static/{file.relative_to(ROOT / 'app/dashboard')}").status_code == 200


def test_a_users_own_app_package_does_not_shadow_ours(installed, tmp_path):
    for package in ("app", "tdigest"):
        (tmp_path / "theirs" / package).mkdir(parents=True)
        (tmp_path / "theirs" / package / "__init__.py").write_text("raise SystemExit('not ours')")
    server = Ogive(tmp_path, "--workers", "2", env={"PYTHONPATH": str(tmp_path / "theirs")})
    server.command[: len(OGIVE)] = [str(installed)]
    with server:
        assert server.write("m", [1]) == {"accepted": 1}


def test_real_latencies_merge_survive_a_restart_and_are_scraped(shared_data, server, run, program):
    values = np.loadtxt(shared_data / "jmeter_elapsed_ms.txt")
    for host, share in enumerate(np.split(values, 4)):
        server.write("http.latency_ms", share, labels={"host": f"h{host}"})
    query = {"match": "http.latency_ms", "q": [0.5, 0.9, 0.99, 0.999]}
    [result] = server.get("/v1/quantile", **query)["results"]
    assert (result["count"], result["min"], result["max"]) == (10_000, values.min(), values.max())
    for q, estimate in result["quantiles"].items():
        assert rank_error(np.sort(values), float(q), estimate) <= 0.005
    server.stop()
    assert server.start().get("/v1/quantile", **query)["results"] == [result]

    program("prometheus")
    job = f"{{job_name: o, scrape_interval: 2s, static_configs: [{{targets: ['127.0.0.1:{server.port}']}}]}}"
    prometheus = run(Prometheus, f"scrape_configs: [{job}]")
    assert wait_until(lambda: prometheus.query("sum(http_latency_ms_count)"), 60)[0]["value"][1] == "10000"
