"""The processes that tests start get their signals, however the test run itself was started."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SIGNALS = ["SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1"]

IGNORE_AND_BLOCK = f"""
import os, signal, sys
for name in {SIGNALS}:
    signal.signal(signal.Signals[name], signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.Signals[name]])
os.execv(sys.executable, [sys.executable, "-c", *sys.argv[1:]])
"""
START_A_CHILD = """
import importlib, subprocess, sys
importlib.import_module(sys.argv[1])
subprocess.run([sys.executable, "-c", sys.argv[2]], check=True)
"""
REPORT = f"""
import signal
print([name for name in {SIGNALS} if signal.getsignal(signal.Signals[name]) == signal.SIG_IGN])
print(sorted(each.name for each in signal.pthread_sigmask(signal.SIG_BLOCK, [])))
"""


@pytest.mark.parametrize(
    ("runner", "left"), [("tests.conftest", []), ("tests.chaos.__main__", []), ("json", SIGNALS)]
)
def test_a_child_of_a_test_run_inherits_no_ignored_or_blocked_signal(runner, left):
    command = [sys.executable, "-c", IGNORE_AND_BLOCK, START_A_CHILD, runner, REPORT]
    ignored, blocked = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    assert ignored == blocked == str(left)
