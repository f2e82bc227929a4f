"""The command line of `tandem doctor`. The checks are in cluster/doctor/."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from cluster.cli.bench import BUILT_IN
from cluster.cli.output import Json, errors, print_json
from cluster.cli.serve import parse_settings
from cluster.cli.simulated_machines import speed_link_and_bandwidth
from cluster.doctor.report import Finding
from protocol.prompts import read_prompts

_EQUAL_MACHINE = "1:1:1000"


def doctor(
    words: Annotated[
        list[str] | None, Argument(metavar="[MODEL] [KEY=VALUE]...", help="As for `tandem serve`.")
    ] = None,
    draft: Annotated[str | None, Option(help="The draft model.")] = None,
    address: Annotated[
        str | None, Option(help="Join this Ray cluster.", show_default="start one here")
    ] = None,
    prompts: Annotated[
        Path | None, Option(help="Prompts like your own, in JSONL or .txt.", show_default="built-in prose")
    ] = None,
    second_machine: Annotated[
        str | None,
        Option(
            metavar="SPEED:MS[:MBIT]",
            help="A machine to simulate: its speed over this one's, its round trip, and Mbit/s.",
            show_default=_EQUAL_MACHINE,
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Check a start, compare the drafts at hand, simulate a second machine, and recommend a command."""
    address = address or os.environ.get("RAY_ADDRESS")
    if second_machine and address:
        raise ValueError("--second-machine is for a server on one machine. A cluster is measured as it is.")
    settings = parse_settings(words or [], draft)
    texts = read_prompts(prompts or BUILT_IN)
    machine = speed_link_and_bandwidth("--second-machine", second_machine or _EQUAL_MACHINE)
    from cluster.doctor.examination import Consultation, Doctor
    from cluster.doctor.second_machine import Machine

    findings: list[Finding] = []
    real_stdout = sys.stdout

    def report(finding: Finding) -> None:
        findings.append(finding)
        if not json:
            verdict = "ok" if finding.ok else "FAILED"
            line = f"{verdict:7}{finding.subject:9}{finding.basis or '':10}{finding.text}"
            print(line, file=real_stdout, flush=True)

    examiner = Doctor(Consultation(settings, address, texts, Machine(*machine), bool(second_machine)), report)
    with contextlib.redirect_stdout(sys.stderr):  # Whatever Ray prints is no part of the report.
        examiner.examine()
    ok = all(finding.ok for finding in findings)
    if json:
        print_json({"ok": ok, "findings": [finding._asdict() for finding in findings]})
    if examiner.command and examiner.command != findings[-1].text:
        errors.print(
            f"\nThe report hides folders and addresses. In full:\n{examiner.command}", soft_wrap=True
        )
    raise Exit(0 if ok else 1)
