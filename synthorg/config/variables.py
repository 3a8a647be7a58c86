"""`${NAME}` in the settings file, the rules file and `.env`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
#: `${NAME}`, perhaps with a default that holds another, or with a message for when it is unset.
BRACED = (
    rf"\$\{{(?P<name>{_NAME})(?:(?P<operator>:?[-?])(?P<rest>(?:\$\{{[^}}\n]*\}}|[^}}\n])*))?\}}"
)
# Passwords and hashes hold dollar signs. So without braces, only a whole word in capitals counts.
_BARE = r"(?<![^\s/:@=,])(?P<escape>\$)?\$(?P<bare>[A-Z][A-Z0-9_]+)(?![^\s/:@,.])"
_MALFORMED = r"(?P<malformed>\$\{[^}]*\}|^\$\{|^\$\(.*\)$)"
_REFERENCE = re.compile(rf"(?P<literal>\$\$\{{)|{BRACED}|{_BARE}|{_MALFORMED}")


@dataclass(frozen=True)
class Unresolved:
    """Stands for a value whose variable is missing. It is an error only if the value is needed."""

    problem: str


Variables = Mapping[str, str | Unresolved]


class _Missing(Exception):
    pass


def expand(
    text: str, variables: Variables, *, bare: bool = True, empty_parts: bool = False
) -> str | Unresolved:
    """Replace the references in one value. What a variable holds is never expanded or parsed.

    Without `bare`, `$NAME` is text. With `empty_parts`, a part of a value may be an empty variable.
    """

    def replace(found: re.Match[str]) -> str:
        if found["literal"]:
            return "${"
        if found["malformed"]:
            raise _Missing("expected ${NAME} or ${NAME:-default}; for the text ${, write $${")
        if found["bare"] and (found["escape"] or not bare):
            return found[0][1:] if bare else found[0]
        name, operator = found["name"] or found["bare"], found["operator"] or ""
        value = variables.get(name)
        if isinstance(value, Unresolved):
            raise _Missing(f"{name} in .env: {value.problem}")
        may_be_empty = operator in ("-", "?") or (empty_parts and not operator and found[0] != text)
        if value or (value is not None and may_be_empty):
            return value
        if operator.endswith("-"):
            return _REFERENCE.sub(replace, found["rest"])
        remedy = "set it in the environment or in .env"
        remedy += ", or write $$ for a plain $" if found["bare"] else ""
        state = "not set" if value is None else "empty"
        raise _Missing(f"the variable {name} is {state}; {found['rest'] or remedy}")

    try:
        return _REFERENCE.sub(replace, text)
    except _Missing as error:
        return Unresolved(str(error))
