"""`make bench`: every case, or those that are named. docs/performance.md has the method."""

import argparse

from benchmarks import dashboard, growth, messaging, throughput, versus
from benchmarks.harness import Size

CASES = {
    case.__name__: case
    for case in (
        *(versus.bulk, versus.gathered, versus.loop, versus.latency, versus.posts),
        *(throughput.ceiling, throughput.limits, throughput.rate_limit),
        *(throughput.graphs, throughput.scaling),
        *(growth.backlog, growth.soak, growth.idle),
        *(dashboard.pages, dashboard.watched),
    )
}
#: These have options of their own, when run as modules.
MODULES = {"messaging": messaging}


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
    given = parser.parse_args()
    if unknown := set(given.cases) - described.keys():
        parser.error(f"there is no case {min(unknown)!r}")
    for name in given.cases or described:
        if name in MODULES:
            print(f"\n{name.title()}")
            MODULES[name].main([])
        else:
            CASES[name](Size(given.scale, given.rounds))


if __name__ == "__main__":
    main()
