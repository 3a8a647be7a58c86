"""What `make demo` runs: a server, its broker and two workers, around `stdlib_index`."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path


def main() -> int:
    # Free ports and a folder of its own keep it apart from any server that you have running.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SYNTHORG_")}
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "synthorg.yaml")
        settings.write_text("log: {level: error}\n")
        environment["SYNTHORG_CONFIG"] = str(settings)
        command = [sys.executable, "-m", "synthorg", "dev", "--app", "examples.stdlib_index:app"]
        command += ["--workers", "2", "--concurrency", "2", "--data-dir", f"{folder}/data"]
        command += ["--port", "0", "--nats-port", "0"]
        print("Starting a server, its broker and two workers ...", flush=True)
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as dev:
            try:
                addresses = (re.search(r"http://[\d.:]+", line) for line in dev.stdout or ())
                if (address := next(filter(None, addresses), None)) is None:
                    return dev.wait() or 1
                print(f"Watch it at {address[0]}", flush=True)
                example = [sys.executable, "-m", "examples.stdlib_index", *sys.argv[1:]]
                return subprocess.call(example, env=environment | {"SYNTHORG_API_URL": address[0]})
            except KeyboardInterrupt:
                return 130
            finally:
                dev.terminate()
                dev.wait()


if __name__ == "__main__":
    sys.exit(main())
