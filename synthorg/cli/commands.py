"""The table of commands. A command's module is imported only when it is run."""

from typing import Literal

from cyclopts import App, Group, Parameter

import synthorg

# Name, where it is, and its line in the help, under the help's headings.
_COMMANDS = {
    "Run": [
        ("init", "synthorg.cli.init:init", "Write a settings file and a first tasks file."),
        ("dev", "synthorg.cli.dev:dev", "Run server, broker and workers in one terminal."),
        ("serve", "synthorg_api.command:serve", "Run the server and its broker."),
    ],
    "Work": [
        ("task", "synthorg.cli.tasks:app", "Submit, inspect, change and cancel tasks."),
        ("dlq", "synthorg.cli.dead_letters:app", "Inspect, replay and purge dead letters."),
        ("queue", "synthorg.cli.queues:app", "List, pause and resume queues."),
        ("schedule", "synthorg.cli.schedules:app", "List, add and remove schedules."),
        ("agent", "synthorg.cli.agents:app", "List, ask and restart agents."),
        ("stats", "synthorg.cli.overview:stats", "Count the tasks in each status."),
        ("handlers", "synthorg.cli.overview:handlers", "List the handlers that workers have."),
        ("tiers", "synthorg.cli.overview:tiers", "List the tiers and their limits."),
    ],
    "Operate": [
        ("doctor", "synthorg.cli.doctor:doctor", "Check the set-up, and say how to mend it."),
        ("token", "synthorg.cli.tokens:app", "Make access tokens."),
        ("backup", "synthorg.cli.backup:backup", "Copy the SQLite store, even while it runs."),
        ("database", "synthorg.cli.database:app", "Look after the database."),
        ("spool", "synthorg.cli.spool:app", "Inspect, replay and purge an offline spool."),
    ],
}
_WORKER_COMMANDS = [
    ("start", "synthorg_workers.command:start", "Run worker processes for an app."),
    ("list", "synthorg.cli.overview:workers", "List the live worker processes."),
    ("health", "synthorg_workers.command:health", "Exit with 0 if this host's worker is well."),
]


def build() -> App:
    root = App(
        name="synthorg",
        help="A distributed task queue for Python.",
        version=lambda: synthorg.__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    groups = {title: Group(title, sort_key=index) for index, title in enumerate(_COMMANDS)}
    for title, commands in _COMMANDS.items():
        for index, (name, target, summary) in enumerate(commands):
            root.command(target, name=name, help=summary, group=groups[title], sort_key=index)

    worker = App(name="worker", help="Start and list workers.", group=groups["Run"], sort_key=9)
    for index, (name, target, summary) in enumerate(_WORKER_COMMANDS):
        worker.command(target, name=name, help=summary, sort_key=index)
    root.command(worker)

    @root.command(group=groups["Operate"], sort_key=9)
    def completion(shell: Literal["bash", "zsh", "fish"], /) -> None:
        """Print the script that completes commands in a shell.

        Parameters
        ----------
        shell
            The shell to write for.
        """
        print(root.generate_completion(shell=shell))

    root["--help"].group = root["--version"].group = Group("Options", sort_key=len(groups))
    return root
