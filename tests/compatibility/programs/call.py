"""Call `MODULE:FUNCTION`, and print where `synthorg` came from and the result, as JSON."""

import asyncio
import inspect
import json
import os
import pkgutil
import sys

import synthorg

result = pkgutil.resolve_name(sys.argv[1])(*sys.argv[2:])
if inspect.iscoroutine(result):
    result = asyncio.run(result)
print(json.dumps([os.path.realpath(synthorg.__file__), result]))
