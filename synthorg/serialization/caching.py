"""Making something once for each annotation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def per_annotation(make: Callable[[Any], T]) -> Callable[[Any], T]:
    """Cache what `make` returns. An annotation that cannot be hashed gets a new one each time."""

    # The text is in the key since `int | float` equals `float | int`, and `Literal[1]` `[True]`.
    @functools.lru_cache(maxsize=1024)
    def cached(annotation: Any, _text: str) -> T:
        return make(annotation)

    def get(annotation: Any) -> T:
        try:
            return cached(annotation, repr(annotation))
        except TypeError:
            return make(annotation)

    return get
