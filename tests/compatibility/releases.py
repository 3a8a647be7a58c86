"""The releases that the present code must stay compatible with, installed from git history."""

import fcntl
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

#: Each release's version and commit, oldest first.
RELEASES = {"0.1.0": "aef4397bf58f46c31453178fa5502dcabd3ed115"}

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".venv-releases"


@dataclass(frozen=True)
class Install:
    """An interpreter, and the folder that it imports `synthorg` from."""

    python: Path
    packages: Path

    def holds(self, file):
        return Path(file) == self.packages / "synthorg" / "__init__.py"


PRESENT = Install(Path(sys.executable), ROOT)


class MissingRelease(Exception):
    pass


def install(commit, repository=ROOT):
    """Give a release an environment of its own, with the versions that it pinned, once."""
    if subprocess.run(
        ["git", "-C", repository, "cat-file", "-e", f"{commit}^{{commit}}"], capture_output=True
    ).returncode:
        raise MissingRelease(
            f"the release {commit} is not in the git history of {repository}. These tests need a "
            "full clone: in a shallow one, run `git fetch --unshallow`."
        )
    python = "python{}.{}".format(*sys.version_info)
    folder = CACHE / f"{commit[:12]}-{python}"
    CACHE.mkdir(exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            shutil.rmtree(folder, ignore_errors=True)
            _build(commit, repository, folder)
            (folder / "installed").touch()
    return Install(folder / "bin" / "python", (folder / "lib" / python / "site-packages").resolve())


def _build(commit, repository, folder):
    source, archive = folder / "source", folder / "source.tar"
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin" / "python", "install"]
    quick = ["--quiet", "--disable-pip-version-check", "--no-compile"]
    source.mkdir(parents=True)
    for command in (
        [sys.executable, "-m", "venv", "--without-pip", folder],
        ["git", "-C", repository, "archive", "--output", archive, commit],
        ["tar", "-xf", archive, "-C", source],
        [*pip, *quick, "-c", source / "constraints.txt", f"{source}[postgres,zmq]"],
    ):
        subprocess.run(command, check=True)
    archive.unlink()
    shutil.rmtree(source)


if __name__ == "__main__":
    try:
        for each in RELEASES.values():
            install(each)
    except MissingRelease as error:
        sys.exit(f"error: {error}")
