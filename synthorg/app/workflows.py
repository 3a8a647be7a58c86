"""Tasks that are described first and submitted together, with what each one needs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from synthorg.client import celery_names
from synthorg.client.entries import Template
from synthorg.client.inputs import HasId, Label
from synthorg.client.target import Entry
from synthorg.tasks.validation import invalid

T_co = TypeVar("T_co", covariant=True)


@celery_names.pointing_from(celery_names.PREPARED)
@dataclass(frozen=True, eq=False, repr=False)
class Prepared(Generic[T_co]):
    """A task that has not been submitted, made by `handler.prepare(...)`."""

    _template: Template
    _arguments: tuple[bytes, bytes]
    _decode: Callable[[bytes], T_co]
    _needs: "tuple[Prepared[Any] | HasId | Label, ...]" = ()

    def after(self, *needs: "Prepared[Any] | HasId | Label") -> "Prepared[T_co]":
        """Return a copy that also depends on these prepared tasks, handles or ids."""
        return replace(self, _needs=self._needs + needs)

    def __repr__(self) -> str:
        return f"<Prepared {self._template.name}>"


def checked(tasks: Iterable[Prepared[T_co]]) -> list[Prepared[T_co]]:
    listed = list(tasks)
    for task in listed:
        if not isinstance(task, Prepared):
            problem = f"expected what `handler.prepare(...)` returns, got {type(task).__name__}"
            raise invalid("tasks", problem)
    return listed


def link(tasks: Sequence[Prepared[Any]]) -> Prepared[Any]:
    """Make each task depend on the one before it, and return the last."""
    if not tasks:
        raise invalid("tasks", "a chain needs at least one task")
    last, *rest = checked(tasks)
    for task in rest:
        last = task.after(last)
    return last


def gather(tasks: Iterable[Prepared[Any]], then: Prepared[T_co]) -> Prepared[T_co]:
    return checked([then])[0].after(*checked(tasks))


def encode_graph(
    tasks: Sequence[Prepared[Any]], encode: Callable[[Template, tuple[bytes, bytes]], Entry]
) -> dict[Prepared[Any], Entry]:
    """Encode the tasks and all that they need, each once and after its needs.

    That order lets a graph be split over requests. A chain may be too long for recursion.
    """
    entries: dict[Prepared[Any], Entry] = {}
    stack = list(reversed(tasks))
    while stack:
        task = stack[-1]
        unmet = [need for need in task._needs if isinstance(need, Prepared) and need not in entries]
        if unmet:
            stack += reversed(unmet)
            continue
        if stack.pop() in entries:
            continue
        template = task._template
        if task._needs:
            needs = [entries[n] if isinstance(n, Prepared) else n for n in task._needs]
            depends_on = [*template.options.get("depends_on", ()), *needs]
            template = Template(template.name, template.options | {"depends_on": depends_on})
        entries[task] = encode(template, task._arguments)
    return entries
