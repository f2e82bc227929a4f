"""Figures for `tandem reproduce` and `tandem simulate`."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter

from policies.paper.experiments import Panel
from policies.simulator import Result

_AXES = {
    "acceptance": "acceptance rate α", "tasks": "tasks K", "max_input": "longest input I_max",
    "max_output": "longest output O_max", "bandwidth_mhz": "bandwidth (MHz)",
}  # fmt: skip
_COLOURS = {"draft": "#e08a1e", "verify": "#2b6cb0", "prompt or catch-up": "#a0aec0", "layers": "#2f855a"}


def draw_panels(panels: Sequence[tuple[Panel, dict[str, list[float]]]], file: Path) -> None:
    figure = Figure(figsize=(4 * len(panels), 3.7), layout="constrained")
    for axes, (panel, curves) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for name, latencies in curves.items():
            axes.plot(panel.values, latencies, "o-" if name.startswith("paper") else "s--", ms=4, label=name)
        axes.set(title=panel.title, xlabel=_AXES[panel.parameter], ylabel="total latency (s)", yscale="log")
        axes.yaxis.set_major_formatter(LogFormatter())
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
        axes.grid(which="both", alpha=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(file, dpi=90)


def draw_timeline(result: Result, title: str, file: Path) -> None:
    """Draws the whole run, and below it forty passes from its middle."""
    spans = result.spans
    verifies = [span for span in spans if span.stage == "verify"]
    # Each row has the start, the end and the kind of its passes. The rows are drawn from the bottom up.
    rows = {
        machine.name: [(start, end, "layers") for start, end in machine.passes]
        for machine in reversed(result.machines)
    }
    for stage in ("verify", "draft"):
        rows[stage] = [
            (span.start, span.end, "prompt or catch-up" if span.prefill else stage)
            for span in spans
            if span.stage == stage
        ]
    middle = verifies[len(verifies) // 2 :][:40]
    figure = Figure(figsize=(12, 2 + len(rows)), layout="constrained")
    windows = ((spans[0].start, verifies[-1].end), (middle[0].start, middle[-1].end))
    for axes, (start, end), edge in zip(figure.subplots(2), windows, (0, 0.7), strict=True):
        for row, passes in enumerate(rows.values()):
            shown = [(began, ended, kind) for began, ended, kind in passes if ended > start and began < end]
            colours = [_COLOURS[kind] for _, _, kind in shown]
            bars = [(began, ended - began) for began, ended, _ in shown]
            axes.broken_barh(bars, (row - 0.4, 0.8), facecolors=colours, edgecolor="white", linewidth=edge)
        axes.set(
            xlim=(start, end), ylim=(-0.5, len(rows) - 0.5), yticks=range(len(rows)), yticklabels=list(rows)
        )
    axes.set_xlabel("seconds")
    figure.suptitle(title, parse_math=False)
    figure.legend(
        handles=[
            Patch(color=c, label=name) for name, c in _COLOURS.items() if name != "layers" or result.machines
        ],
        loc="outside lower center",
        ncols=len(_COLOURS),
        frameon=False,
    )
    figure.savefig(file, dpi=90)
