"""Index the source files of Python's standard library: one task for each file, and one to sum up.

    synthorg dev --app examples.stdlib_index:app
    python -m examples.stdlib_index [FOLDER]

`make demo` does both. A file that does not parse fails for good, and becomes a dead letter.
"""

import ast
import sys
import sysconfig
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.progress import track

from synthorg import App, PermanentError, TaskFailed, current_task

app = App()


@dataclass
class Index:
    files: int
    lines: int
    functions: int
    imports: dict[str, int]


@app.on_startup
def ignore_old_syntax() -> None:
    warnings.filterwarnings("ignore", "invalid|.*literal", SyntaxWarning)


@app.task
def index_file(path: str) -> Index:
    """Count a file's lines, functions and imports."""
    source = Path(path).read_bytes()
    try:
        tree = ast.parse(source, Path(path).name)
    except (SyntaxError, ValueError) as error:
        raise PermanentError(str(error)) from error
    functions, imports = 0, Counter[str]()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            functions += 1
        elif isinstance(node, ast.Import):
            imports.update(alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            imports["." if node.level else (node.module or "").partition(".")[0]] += 1
    return Index(1, len(source.splitlines()), functions, dict(imports))


@app.task
def sum_up() -> Index:
    """Add together the indexes that this task depends on."""
    parts = [Index(**result) for result in current_task().dependency_results()]
    imports = Counter[str]()
    for part in parts:
        imports.update(part.imports)
    lines, functions = sum(p.lines for p in parts), sum(p.functions for p in parts)
    return Index(len(parts), lines, functions, dict(imports.most_common()))


def main(folder: Path) -> None:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    installed = {"site-packages", "dist-packages"}
    paths = sorted(
        p for p in folder.rglob("*.py") if installed.isdisjoint(p.relative_to(folder).parts)
    )
    began = time.monotonic()
    handles = index_file.submit_many([(str(path),) for path in paths])

    parsed, broken = [], {}
    for path, handle in track(list(zip(paths, handles, strict=True)), "Indexing", console=console):
        try:
            handle.result()
            parsed.append(handle)
        except TaskFailed:
            broken[handle.id] = path.relative_to(folder)
    # A task fails if one that it depends on has, so the sum names only those that completed.
    total = sum_up.options(depends_on=parsed).submit().result()

    favourites = [f"{name} ({n:,})" for name, n in total.imports.items() if name != "."][:5]
    console.print(f"\nIndexed {folder} in {time.monotonic() - began:.1f} s")
    console.print(f"  files          {total.files:,}")
    console.print(f"  lines          {total.lines:,}")
    console.print(f"  functions      {total.functions:,}")
    console.print(f"  imports        {sum(total.imports.values()):,}")
    console.print(f"  most imported  {', '.join(favourites)}")
    console.print(f"  dead letters   {len(broken):,} files do not parse")
    for task_id, path in broken.items():
        line = f"    {path}: {app.client.dead_letter(task_id).error.message}"
        console.print(line, soft_wrap=False, no_wrap=True, overflow="ellipsis")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else sysconfig.get_path("stdlib")).resolve())
