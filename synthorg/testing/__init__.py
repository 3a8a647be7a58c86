"""Test an app's tasks on the real engine and executor, in memory and on a simulated clock."""

from synthorg.testing.harness import Harness

__all__ = ["Harness"]
