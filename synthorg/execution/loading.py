"""Finding the app that `--app module:attribute` names."""

import functools
import importlib
import sys
import traceback
from pathlib import Path

from synthorg.errors import ConfigError, did_you_mean
from synthorg.execution.definitions import AppDefinition
from synthorg.execution.registration import split_reference


def load_app(reference: str) -> AppDefinition:
    """Import an app, looking in the current folder first. `tasks` means `tasks:app`."""
    module_name, attribute = split_reference(reference)
    if not all(part and "/" not in part for part in module_name.split(".")):
        raise ConfigError(f"--app {reference!r}: expected MODULE:ATTRIBUTE, such as tasks:app")

    folder = str(Path.cwd())
    if sys.path[:1] != [folder]:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        raise ConfigError(f"--app {reference}: {_explain(error, module_name)}") from error

    try:
        found = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        apps = [name for name, value in vars(module).items() if isinstance(value, AppDefinition)]
        hint = f"; did you mean {module_name}:{apps[0]}?" if apps else ""
        raise ConfigError(f"--app {reference}: {module_name} has no {attribute!r}{hint}") from None
    if not isinstance(found, AppDefinition):
        kind = f"{type(found).__module__}.{type(found).__qualname__}".removeprefix("builtins.")
        raise ConfigError(f"--app {reference}: expected a synthorg.App, found a {kind}")
    return found


def _explain(error: BaseException, module_name: str) -> str:
    if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
        hint = did_you_mean(module_name, [path.stem for path in Path().glob("*.py")])
        return f"there is no module {error.name!r} in {Path.cwd()} or on the path{hint}"
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    ours = (str(Path(__file__).parents[1]), str(Path(importlib.__file__).parent), "<")
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)
    ]
    local = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    place = f"{local[-1].filename}, line {local[-1].lineno}: " if local else ""
    kind = "" if isinstance(error, ConfigError) else f"{type(error).__name__}: "
    return f"{place}{kind}{' '.join(str(error).split())}"
