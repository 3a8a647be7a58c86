"""Variables and files that look like settings, and are not read."""

import contextlib
import difflib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from synthorg.config import layers
from synthorg.config.model import Settings
from synthorg.config.section import all_keys
from synthorg.errors import ConfigError
from synthorg.textfiles import read_text

_PREFIX = "SYNTHORG_"
_NOT_IN_DOTENV = ("SYNTHORG_CONFIG", "SYNTHORG_YES")
_OTHER_WORDS = {
    "URL": "API_URL",
    "SERVER_URL": "API_URL",
    "BROKER_URL": "NATS_URL",
    "DB_URL": "DATABASE_URL",
    "POSTGRES_URL": "DATABASE_URL",
    "API_KEY": "TOKEN",
    "API_TOKEN": "TOKEN",
    "AUTH_TOKEN": "TOKEN",
    "CONFIG_FILE": "CONFIG",
    "CONFIG_PATH": "CONFIG",
}
# Kubernetes sets these in every pod, for a service whose name starts with synthorg.
_SERVICE_LINK = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_[0-9]+_(TCP|UDP)|_PORT=(tcp|udp)://")
_SETTINGS_FILE = re.compile(
    r"\.?([a-z_ -]+)\.(?:ya?ml|yam|ymal|toml|json|ini|conf)(?:\.txt|\.ya?ml)?"
)


def find_near_misses(file: Path | None, settings: Settings) -> list[str]:
    """Return a warning for each. `file` is the settings file that was asked for, if any."""
    in_use = layers.settings_file(file)
    texts = []
    for path in (in_use, layers.DOTENV, settings.routing.rules_path):
        with contextlib.suppress(ConfigError):
            texts.append(read_text(path) if path else "")
    referred_to = set(re.findall(r"\$\{?(\w+)", "\n".join(texts)))
    warnings = list(_files(in_use, is_named=bool(file or os.environ.get("SYNTHORG_CONFIG"))))
    for source, variables in (("the environment", os.environ), (".env", layers.read_dotenv())):
        for name, value in variables.items():
            if not value or name in referred_to or _SERVICE_LINK.search(f"{name}={value}"):
                continue
            if source == ".env" and name in _NOT_IN_DOTENV:
                warnings.append(f"{name} is not read from .env; set it in the environment")
            elif (hint := _hint(name)) is not None:
                warnings.append(f"{name} in {source} is not a setting, and is ignored{hint}")
    return warnings


def _hint(name: str) -> str | None:
    """Return None for a variable that is read, or that is meant for another program."""
    upper = name.upper()
    if upper.startswith(_PREFIX):
        rest = upper.removeprefix(_PREFIX)
        is_short_form = name.lower() in layers.SHORT_FORMS or name in _NOT_IN_DOTENV
        # An unknown key inside a section is an error, which the settings report themselves.
        if is_short_form or rest.partition("__")[0].lower() in Settings.model_fields:
            return None
        near = _nearest(rest)
        return f"; did you mean {near}?" if near else ""
    if "__" in upper and upper in _names():
        return f"; did you mean {_PREFIX}{upper}?"
    found = re.match(r"(SYNTH[_-]?ORG|[A-Z]{6,10}(?=_))[_.-]*(.+)", upper)
    if found and _is_like(found[1], "SYNTHORG") and (near := _nearest(found[2])):
        return f"; did you mean {near}?"
    return None


def _names() -> list[str]:
    """Return every variable that is read, without the prefix. The shortest come first."""
    short = [name.upper().removeprefix(_PREFIX) for name in (*layers.SHORT_FORMS, *_NOT_IN_DOTENV)]
    nested = ["__".join(path).upper() for path in sorted(all_keys(Settings), key=len)]
    return short + nested


def _nearest(rest: str) -> str | None:
    typed = re.sub("[_.-]+", "_", rest).strip("_")
    # Whole names come first, and then names without their leading sections.
    spellings = dict(_OTHER_WORDS)
    names = _names()
    for skipped in range(5):
        for name in names:
            if parts := name.split("__")[skipped:]:
                spellings.setdefault("_".join(parts), name)
    for spelling, name in list(spellings.items()):
        spellings.setdefault(re.sub("_(SECONDS|DAYS)$", "", spelling), name)
    for name in names:
        if "__" in name and typed.startswith(start := name.replace("__", "_") + "_"):
            spellings.setdefault(typed, f"{name}__{rest[len(start) :].strip('_')}")
    near = difflib.get_close_matches(typed[:200], spellings, n=1, cutoff=0.75)
    return _PREFIX + spellings[near[0]] if near else None


def _is_like(word: str, wanted: str) -> bool:
    return difflib.SequenceMatcher(None, word, wanted).ratio() >= 0.85


def _files(in_use: Path | None, *, is_named: bool) -> Iterator[str]:
    try:
        names = sorted(path.name for path in Path().iterdir())
    except OSError:
        return
    for name in names:
        lower = name.lower().strip()
        if lower in (".env", ".env.txt") and not layers.DOTENV.exists():
            yield f"{name} is not read; rename it to .env"
        found = _SETTINGS_FILE.fullmatch(lower)
        if is_named or not found or not _is_like(found[1], "synthorg"):
            continue
        if in_use is None:
            yield f"{name} is not read; the settings file is synthorg.yaml or synthorg.yml"
        elif lower in layers.FILE_NAMES and Path(name).exists() and not in_use.samefile(name):
            yield f"{name} is not read, since {in_use} is here too; keep one of them"
