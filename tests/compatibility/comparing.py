"""What was there before and is gone or different now. Additions are allowed."""

# Users' own values, to which nothing may be added either.
_EXACT = {"args", "kwargs", "result", "metadata", "content"}


def losses(old, new, path=""):
    """Compare JSON values, and return a line for each loss.

    A mapping under the key `inputs` describes what a caller passes. There, an entry that has
    become `required`, or is new and required, is a loss too.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        found = []
        for key, value in old.items():
            place = f"{path}/{key}"
            if key not in new:
                found.append(f"{place}: gone")
            elif key == "inputs":
                found += _input_losses(value, new[key], place)
            else:
                found += losses(value, new[key], place)
        return found
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = enumerate(zip(old, new, strict=True))
        return [line for n, pair in pairs for line in losses(*pair, f"{path}/{n}")]
    same = old == new and type(old) is type(new)
    return [] if same else [f"{path}: was {old!r:.300}, is {new!r:.300}"]


def stored_losses(old, new, path=""):
    """Like `losses`, but nothing may be added inside a user's own value either."""
    added = [line for line in losses(new, old, path) if _is_in_users_value(line)]
    return losses(old, new, path) + [line.replace(": gone", ": added") for line in added]


def _is_in_users_value(line):
    return line.endswith(": gone") and bool(_EXACT & set(line.split("/")[:-1]))


def _input_losses(old, new, path):
    optional = {
        name: {key: value for key, value in facts.items() if key != "required"}
        for name, facts in old.items()
    }
    return losses(optional, new, path) + [
        f"{path}/{name}: now required"
        for name, facts in new.items()
        if facts.get("required") and not old.get(name, {}).get("required")
    ]
