"""Measures every figure of docs/performance.md's tables in one run: make bench ARGS="--spec-bench FILE"

Each part is a module of its own, which runs in a process of its own, so that one that fails loses nothing
of the others. The tables are printed as Markdown, and are also appended to results/headline.md.
"""

import argparse
import platform
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import TextIO

from benchmarks.llama_cpp import PROGRAM
from benchmarks.options import OTHER_FAMILY, VERIFY, fetch, pair_parser
from benchmarks.report import log
from benchmarks.servers import CORES

_PARTS = ("against_llama_cpp", "against_lookup", "default_model", "accuracy", "guests")
_FOR_EACH_PAIR = _PARTS[:2]  # Unless --verify names another model, these also run with OTHER_FAMILY.
_RESULTS = Path("results/headline.md")


def _cpu_name() -> str:
    """Returns the CPU's name, with the numbers that tell its generation where a hypervisor hides that."""
    fields = dict(re.findall(r"^(.+?)\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    if "model name" not in fields or "cpu family" not in fields:
        return platform.machine()
    extensions = [name for name in ("avx2", "avx512_vnni", "amx_int8") if name in fields["flags"].split()]
    generation = f"family {fields['cpu family']}, model {fields['model']}"
    return f"{fields['model name']} ({generation}; {', '.join(extensions)})"


def _verify_models(options: argparse.Namespace) -> list[str]:
    runs_both = options.verify == VERIFY and set(options.only) & set(_FOR_EACH_PAIR)
    return [VERIFY, OTHER_FAMILY] if runs_both else [options.verify]


def _check(options: argparse.Namespace) -> None:
    """Exits at once for anything that would otherwise stop the run halfway."""
    programs = ["unshare", "nsenter", "ip", "tc", "taskset"]
    if "against_llama_cpp" in options.only:
        programs.append(str(PROGRAM))
    if missing := [program for program in programs if not shutil.which(program)]:
        raise SystemExit(f"Not installed: {', '.join(missing)}. See docs/performance.md.")
    if len(CORES) < 2:
        raise SystemExit("The benchmark needs two cores.")
    for model in (*_verify_models(options), options.draft):
        fetch(model)


def _write(text: str, results: TextIO) -> None:
    for stream in (sys.stdout, results):
        print(text, end="", file=stream, flush=True)


def _run_part(part: str, verify: str, options: argparse.Namespace, results: TextIO) -> bool:
    """Runs one part, copies its tables to `results`, and returns whether it succeeded."""
    command = [sys.executable, "-m", f"benchmarks.{part}"]
    for name, value in (vars(options) | {"verify": verify}).items():
        if name != "only" and value is not None:
            command.append(f"--{name.replace('_', '-')}={value}")
    log(f"Running benchmarks.{part}, with --verify {verify}.")
    # The part has a session of its own, so that Ctrl-C reaches it only once, by way of this process.
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            for line in process.stdout:
                _write(line, results)
        except KeyboardInterrupt:
            process.terminate()  # The part then stops its servers, and prints the rows that it has.
            _write(process.stdout.read(), results)
            raise
    return process.returncode == 0


def main() -> None:
    parser = pair_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="run only these parts")
    options = parser.parse_args()
    _check(options)
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    began = time.monotonic()
    failed = []
    _RESULTS.parent.mkdir(exist_ok=True)
    with _RESULTS.open("a") as results:
        _write(f"## {options.draft} → {' and '.join(_verify_models(options))}\n\n", results)
        _write(f"{time.strftime('%Y-%m-%d %H:%M')}, on {len(CORES)} cores of {_cpu_name()}.\n\n", results)
        for part in options.only:
            models = _verify_models(options) if part in _FOR_EACH_PAIR else [options.verify]
            succeeded = [_run_part(part, model, options, results) for model in models]
            if not all(succeeded):
                failed.append(part)
    log(f"That took {(time.monotonic() - began) / 60:.0f} minutes. The tables are at the end of {_RESULTS}.")
    if failed:
        raise SystemExit(f"Some parts failed. Run them again with --only {' '.join(failed)}")


if __name__ == "__main__":
    main()
