"""The options of `tandem simulate` that add machines to a profile, and its report of what they add."""

import re
from typing import Any

from cluster.cli.output import print_table, results
from policies.costs.machines import HelperProfile, PartMachine, planned_parts
from policies.costs.profile import Profile, StageProfile

_NUMBER = r"(\d*\.?\d+)"
_DEFAULT_MBIT = 1000.0
_BYTES_PER_MBIT = 1e6 / 8


def _speed_and_link(flag: str, value: str) -> tuple[float, float]:
    """Returns the speed, and the round trip in seconds, from a value of the form SPEED:MS."""
    match = re.fullmatch(f"{_NUMBER}:{_NUMBER}", value)
    if not match or float(match[1]) == 0:
        raise ValueError(f"{flag} takes SPEED:MS, such as 0.5:20, and not {value!r}.")
    return float(match[1]), float(match[2]) / 1000


def drafter_like(first: StageProfile, value: str) -> StageProfile:
    """Returns the drafter that an --add-drafter value describes, relative to the first."""
    return first.elsewhere(*_speed_and_link("--add-drafter", value))


def speed_link_and_bandwidth(flag: str, value: str) -> tuple[float, float, float]:
    """Returns the speed, the round trip in seconds and the bytes a second, from SPEED:MS or SPEED:MS:MBIT."""
    match = re.fullmatch(f"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?", value)
    speed, link_ms, mbit = map(float, match.groups(_DEFAULT_MBIT)) if match else (0, 0, 0)
    if not speed or not mbit:
        raise ValueError(f"{flag} takes SPEED:MS or SPEED:MS:MBIT, such as 0.5:20:100, and not {value!r}.")
    return speed, link_ms / 1000, mbit * _BYTES_PER_MBIT


def helper_for(profile: Profile, value: str) -> HelperProfile:
    """Returns the helper that an --add-helper value describes."""
    helper = HelperProfile.assumed(profile.verify.shape, *speed_link_and_bandwidth("--add-helper", value))
    if profile.helpers:  # A measured helper knows the true size of this model's KV.
        helper.kv_bytes, helper.hidden_bytes = profile.helpers[0].kv_bytes, profile.helpers[0].hidden_bytes
    return helper


def split_anew(profile: Profile, count: int | None, added: list[str]) -> None:
    """Shares the layers among the --add-part machines and `count` others, or else the profile's own parts."""
    machines = [PartMachine(part.speed, part.link_s) for part in profile.parts]
    if count or not machines:
        machines = [PartMachine()] * (count or 1)
    machines = [*(PartMachine(*_speed_and_link("--add-part", value)) for value in added), *machines]
    profile.parts = planned_parts(profile.verify.shape.layers, machines) if len(machines) > 1 else []


def print_machines(summary: dict[str, Any]) -> None:
    """Prints each helper's or part's figures, and then what they add to the whole run."""
    rows = []
    for machine in summary["machines"]:
        first, end, gain = machine["first_layer"], machine["end_layer"], machine["gain"]
        layers = f"{first} to {end - 1}" if end > first else "none"
        times = (f"{machine[field]:.3f} s" for field in ("busy_s", "idle_s"))
        rows.append((machine["name"], layers, *times, f"{gain:.2f}×" if gain else "–"))
    results.print()
    print_table(rows, "machine", "layers", "busy", "idle", "gain on its passes")

    alone = summary["server_alone"]
    in_all = alone["inference_s"] / summary["inference_s"]
    first_token, latency = (
        alone[name]["p50"] / summary[name]["p50"] for name in ("first_token_s", "latency_s")
    )
    gains = f"first token {first_token:.2f}×, latency {latency:.2f}×, in all {in_all:.2f}×"
    results.print(f"\nAgainst the server alone: {gains}.")
