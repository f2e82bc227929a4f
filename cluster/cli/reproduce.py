"""`tandem reproduce`, which repeats the paper's experiments on its cost model."""

import statistics
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cluster.cli.output import Json, errors, print_json, print_table, progress
from policies.paper.experiments import CLAIMS, median_latency, panels


def reproduce(
    out: Annotated[Path, Option(help="The folder for the plots.")] = Path("results"),
    seeds: Annotated[int, Option(min=1)] = 10,
    as_json: Json = False,
) -> None:
    """Run the paper's experiments, plot them, and set its claims beside our values."""
    from policies.plots import draw_panels

    out.mkdir(parents=True, exist_ok=True)
    figures: dict[str, list[Any]] = {}
    with progress() as bar:
        for panel in bar.track(list(panels()), description="experiments"):
            errors.print(f"{panel.figure}: {panel.title}, by {panel.parameter}")
            curves = {
                name: [median_latency(setting, seeds) for setting in panel.settings(name)]
                for name in panel.curves
            }
            figures.setdefault(panel.figure, []).append((panel, curves))
    for name, parts in figures.items():
        draw_panels(parts, out / f"{name}.png")
    errors.print(f"The plots are in {out}.")

    claims: list[dict[str, Any]] = []
    for claim in CLAIMS:
        savings = claim.savings(seeds)
        claims.append(
            {
                "claim": claim.text,
                "paper": claim.paper,
                "ours": statistics.median(savings),
                "least": min(savings),
                "most": max(savings),
            }
        )
    if as_json:
        experiments = [
            {"figure": name, "pair": panel.title, panel.parameter: panel.values, "latency_s": curves}
            for name, parts in figures.items()
            for panel, curves in parts
        ]
        return print_json({"seeds": seeds, "claims": claims, "experiments": experiments})
    rows = [
        (
            result["claim"],
            f"{result['paper']:.1%}" if result["paper"] else "faster",
            f"{result['ours']:.1%}",
            f"{result['least']:.0%} to {result['most']:.0%}",
        )
        for result in claims
    ]
    return print_table(rows, "latency saved", "paper", "ours", f"over {seeds} seeds")
