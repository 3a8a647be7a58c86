"""What the tests, the chaos run and the benchmarks share. All import it before they start."""

from tests.support.signals import reset_signals

reset_signals()
