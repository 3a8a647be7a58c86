"""What a worker and its isolated processes say to each other.

After an upgrade in place, a running worker starts processes of the new version. So tags and field
names never change, a new field has a default, and a new frame goes only to a worker that asks.
"""

from msgspec import Raw, Struct

from synthorg.execution.launch import Launch
from synthorg.execution.outcomes import Completed, Failed, HandedBack
from synthorg.tasks.protocol import Assignment, Report, Step


class Job(Struct, tag=True, rename={"assignment": "given"}):
    launch: Launch
    id: str
    lease: str
    assignment: Assignment
    steps: dict[str, Raw]
    dependency_results: list[Raw]
    #: Whether another job, or `Exit`, follows this one.
    is_pooled: bool = False
    #: Whether the worker understands `ReleaseSlot` and `AcquireSlot`.
    lends_slot: bool = False


class StepStored(Struct, tag=True):
    name: str
    refusal: str | None


class SlotAcquired(Struct, tag=True):
    pass


class Exit(Struct, tag=True):
    """Run the shutdown hooks, and exit."""


class Begun(Struct, tag=True):
    pass


class Reported(Struct, tag="News"):
    report: Report


class StepDone(Struct, tag=True):
    step: Step


class ReleaseSlot(Struct, tag=True):
    pass


class AcquireSlot(Struct, tag=True):
    pass


ToProcess = Job | StepStored | SlotAcquired | Exit
FromProcess = (
    Begun | Reported | StepDone | ReleaseSlot | AcquireSlot | Completed | Failed | HandedBack
)
