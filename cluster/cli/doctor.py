"""The command line of `tandem doctor`. The checks are in cluster/doctor.py."""

import contextlib
import os
import sys
from typing import Annotated

from typer import Argument, Exit, Option

from cluster.cli.output import Json, print_json
from cluster.cli.serve import parse_settings


def doctor(
    words: Annotated[
        list[str] | None, Argument(metavar="[MODEL] [KEY=VALUE]...", help="As for `tandem serve`.")
    ] = None,
    draft: Annotated[str | None, Option(help="The draft model.")] = None,
    address: Annotated[
        str | None, Option(help="Join this Ray cluster.", show_default="start one here")
    ] = None,
    json: Json = False,
) -> None:
    """Check the nodes, devices, engines and link, and whether the draft pays. The report is safe to paste."""
    settings = parse_settings(words or [], draft)
    from cluster.doctor import Doctor, Finding

    findings: list[Finding] = []
    real_stdout = sys.stdout

    def report(finding: Finding) -> None:
        findings.append(finding)
        if not json:
            verdict = "ok" if finding.ok else "FAILED"
            print(f"{verdict:7}{finding.subject:9}{finding.text}", file=real_stdout, flush=True)

    with contextlib.redirect_stdout(sys.stderr):  # Whatever Ray prints is no part of the report.
        Doctor(settings, address or os.environ.get("RAY_ADDRESS"), report).examine()
    ok = all(finding.ok for finding in findings)
    if json:
        print_json({"ok": ok, "findings": [finding._asdict() for finding in findings]})
    raise Exit(0 if ok else 1)
