"""What the light install takes, on disk and in memory: python -m benchmarks.light_guest VENV VERIFY DRAFT

VENV has had `pip install ./guest`. Its guest starts with an empty cache, and then again.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

from benchmarks.footprint import MB, memory_mb
from benchmarks.guests import hosted
from benchmarks.servers import isolate
from benchmarks.workload import chats, print_table
from inference.loading import load_drafter
from inference.pair import check_pair
from inference.spec import StageSpec

_TASKS = ["Write a Python function that merges two sorted lists.", "Describe a lighthouse at night."]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("venv", type=Path)
    arguments.add_argument("verify")
    arguments.add_argument("draft")
    given, rows = arguments.parse_args(), []
    isolate()
    drafter = load_drafter(check_pair(StageSpec(given.draft), StageSpec(given.verify)).draft)
    weights_mb = drafter.runner.engine.weight_bytes / MB
    with tempfile.TemporaryDirectory() as cache:
        program = ["env", f"XDG_CACHE_HOME={cache}", given.venv / "bin" / "tandem"]
        for start in ("first", "later"):
            with hosted(
                f"verify.model={given.verify}", f"draft.model={given.draft}", program=program
            ) as pair:
                pair.server.samples(chats(_TASKS * 2, 128))
                beside = [f"{size - weights_mb:.0f}" for size in memory_mb(pair.guest.pid)]
                rows.append([start, sum(pair.standing()["accepted_tokens"].values()), *beside])
    disk_mb = subprocess.check_output(["du", "-sm", given.venv], text=True).split()[0]
    print(f"On disk: {disk_mb} MB. The weights in memory: {weights_mb:.0f} MB.")
    print_table(["start", "its tokens accepted", "resident MB beside the weights", "at the peak"], rows)


if __name__ == "__main__":
    main()
