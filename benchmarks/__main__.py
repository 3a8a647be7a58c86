"""`make bench`: every case, or those that are named. docs/performance.md has the method."""

import argparse
import re

from benchmarks import dashboard, growth, messaging, throughput, versus, workloads
from benchmarks.contenders import CANDIDATES
from benchmarks.harness import Size, Tuning

CASES = {
    case.__name__: case
    for case in (
        *(versus.bulk, versus.gathered, versus.loop, versus.latency, versus.posts),
        *(throughput.ceiling, throughput.limits, throughput.rate_limit),
        *(throughput.graphs, throughput.scaling),
        *(workloads.queues, workloads.tenants, workloads.priority),
        *(workloads.due, workloads.memory),
        *(growth.backlog, growth.soak, growth.idle),
        *(dashboard.pages, dashboard.watched),
    )
}
#: These have options of their own, when run as modules.
MODULES = {"messaging": messaging}


def _contender(text: str) -> tuple[str, Tuning | None]:
    names = {name.lower(): name for name in CANDIDATES}
    match = re.fullmatch(r"(\w+)(?:=([1-9]\d*)x([1-9]\d*))?", text.lower())
    if match is None or match[1] not in names:
        raise argparse.ArgumentTypeError(
            f"expected one of {', '.join(CANDIDATES)}, or such as PgQueuer=2x200, not {text!r}"
        )
    return names[match[1]], (int(match[2]), int(match[3])) if match[2] else None


def _size(given: argparse.Namespace) -> Size:
    tunings = {name: tried[0] for name, tried in CANDIDATES.items() if given.no_tuning}
    tunings |= {name: tuning for name, tuning in given.contenders if tuning}
    return Size(
        given.scale,
        given.rounds,
        tuple(name for name, _ in given.contenders),
        tuple(tunings.items()),
        (given.handler,) if given.handler else ("async", "def"),
        without_fsync=not given.fsync_only,
    )


def main() -> None:
    described = {**CASES, **MODULES}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        epilog="\n".join(f"{n:12}{each.__doc__.splitlines()[0]}" for n, each in described.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each case's size")
    parser.add_argument(
        "--contenders",
        type=lambda text: [_contender(each) for each in text.split(",")],
        default=[],
        metavar="NAME[=PxN],...",
        help="only these, as in SynthOrg,PgQueuer=2x200: 2 processes of 200, with no tuning",
    )
    parser.add_argument("--no-tuning", action="store_true", help="take each one's usual settings")
    parser.add_argument("--fsync-only", action="store_true", help="leave out peers without fsync")
    parser.add_argument("--handler", choices=["async", "def"], help="only this kind, in bulk")
    given = parser.parse_args()
    if unknown := set(given.cases) - described.keys():
        parser.error(f"there is no case {min(unknown)!r}")
    for name in given.cases or described:
        if name in MODULES:
            print(f"\n{name.title()}")
            MODULES[name].main([])
        else:
            CASES[name](_size(given))


if __name__ == "__main__":
    main()
