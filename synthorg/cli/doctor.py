"""`synthorg doctor`."""

from pathlib import Path

from rich.text import Text

from synthorg.cli import output
from synthorg.cli.options import ApiUrl, Config, Json
from synthorg.logs import printable


def doctor(
    *,
    config: Config = None,
    data_dir: Path | None = None,
    json: Json = False,
    api_url: ApiUrl = None,
) -> int:
    """Check the settings, the server, its database and broker, the workers and the queues.

    It changes nothing. The exit code is 2 for wrong settings, and 1 if another check fails.

    Parameters
    ----------
    data_dir
        The server's data folder, which is checked when the server is down (.synthorg).
    """
    from synthorg.cli.checks import run_checks

    findings = list(run_checks(config, {"api_url": api_url, "server.data_dir": data_dir}))
    failed = [finding.check for finding in findings if finding.status == "failed"]
    if json:
        output.print_json({"ok": not failed, "checks": findings})
    else:
        out = output.console()
        for finding in findings:
            status = output.coloured(finding.status)
            status.pad_right(9 - len(finding.status))
            line = Text.assemble(status, (f"{finding.check:11}", "bold"), printable(finding.detail))
            out.print(line, soft_wrap=True)
            if finding.remedy:
                output.say(f"{'':20}-> {finding.remedy}")
    return 2 if "settings" in failed else 1 if failed else 0
