"""Installed outside the checkout, the package runs the main job."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
# The dependencies are borrowed from this environment, so that the test needs no network.
ALONE = ["--no-deps", "--no-index", "--no-build-isolation"]


def run(*command, cwd=None):
    subprocess.run(list(map(str, command)), cwd=cwd, check=True, timeout=120)


def wheel_from_the_sdist(folder):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder / "dist", ROOT)
    return next((folder / "dist").glob("*.whl"))


def git_url(folder):
    clone = folder / "clone"
    for name in ("synthorg", "api", "workers"):
        shutil.copytree(ROOT / name, clone / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, clone)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "test"]):
        run(*git, *step, cwd=clone)
    return f"git+{clone.as_uri()}"


@pytest.mark.parametrize("source", [wheel_from_the_sdist, git_url])
def test_an_installed_package_runs_the_main_job(system, source):
    home = system.folder / "venv"
    venv.create(home, symlinks=True)
    packages = next(home.glob("lib/*/site-packages"))
    # A path in a .pth file is added without the .pth files in it, so the checkout stays out.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shutil.copy(Path(sysconfig.get_path("scripts"), "nats-server"), home / "bin")
    install = ["install", "--ignore-installed", *ALONE, source(system.folder)]
    run(*PIP, "--python", home / "bin/python", *install)
    assert {each.name for each in packages.iterdir() if each.suffix == ""} == {
        *("synthorg", "synthorg_api", "synthorg_workers")
    }
    assert (packages / "synthorg/py.typed").exists()

    run(home / "bin/synthorg", "--version")
    server = system.server(python=home / "bin/python")
    system.worker(server, python=home / "bin/python")
    assert server.result(server.submit("flaky", 1)) == 2
    assert server.http.get(server.url).status_code == 200
    assert all(str(home) in each.cmdline()[0] for each in server.family() if each.name() != "sh")
