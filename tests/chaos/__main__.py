"""Seeded faults under load, and a check of what the store says afterwards."""

import argparse
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from tests.chaos import checks, faults
from tests.chaos.run import Options, run


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1, help="fixes the tasks and the faults, but not the timing")
    add("--tasks", type=int, default=5000)
    add("--faults", type=int, default=24)
    add("--cluster", action="store_true", help="two servers, three NATS nodes and PostgreSQL")
    add("--sabotage", choices=["fencing", "outbox"], help="take this out; the run must then fail")
    add("--only", nargs="+", choices=faults.KINDS, metavar="FAULT", help=", ".join(faults.KINDS))
    add("--lease", type=float, default=Options.lease, help="seconds")
    add("--patience", type=float, default=Options.patience, help="seconds with no task finished")
    options = Options(**vars(parser.parse_args()))
    if options.tasks < 1 or options.faults < 0:
        parser.error("expected at least one task, and no fewer than 0 faults")
    if alien := set(options.only or ()) - set(faults.kinds_for(options.cluster)):
        parser.error(f"{min(alien)} {'is not for' if options.cluster else 'needs'} --cluster")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix="synthorg-chaos-"))
    print(f"logs are in {folder}, which stays if the run fails", flush=True)
    evidence = run(folder, options)
    print(checks.summary(evidence))
    violations = checks.violations(evidence)
    for name, found in violations.items():
        print(f"VIOLATED {name}: {len(found)}", *found[:5], sep="\n    ")
    print(f"chaos: {len(checks.CHECKS) - len(violations)} passed, {len(violations)} failed")
    if not violations:
        shutil.rmtree(folder)
    return bool(violations)


if __name__ == "__main__":
    sys.exit(main())
