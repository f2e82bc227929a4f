"""Figures for `tandem reproduce` and `tandem simulate`."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter

from policies.paper.experiments import Panel
from policies.simulator import Span

_AXES = {
    "acceptance": "acceptance rate α", "tasks": "tasks K", "max_input": "longest input I_max",
    "max_output": "longest output O_max", "bandwidth_mhz": "bandwidth (MHz)",
}  # fmt: skip
_COLOURS = {"draft": "#e08a1e", "verify": "#2b6cb0", "prompt or catch-up": "#a0aec0"}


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


def draw_timeline(spans: Sequence[Span], title: str, file: Path) -> None:
    """The whole run, and below it forty passes from its middle."""
    verifies = [span for span in spans if span.stage == "verify"]
    middle = verifies[len(verifies) // 2 :][:40]
    figure = Figure(figsize=(12, 4), layout="constrained")
    windows = ((spans[0].start, verifies[-1].end), (middle[0].start, middle[-1].end))
    for axes, (start, end), edge in zip(figure.subplots(2), windows, (0, 0.7), strict=True):
        for row, stage in enumerate(("verify", "draft")):
            shown = [span for span in spans if span.stage == stage and span.end > start and span.start < end]
            colours = [_COLOURS["prompt or catch-up" if span.prefill else stage] for span in shown]
            bars = [(span.start, span.end - span.start) for span in shown]
            axes.broken_barh(bars, (row - 0.4, 0.8), facecolors=colours, edgecolor="white", linewidth=edge)
        axes.set(xlim=(start, end), ylim=(-0.5, 1.5), yticks=[0, 1], yticklabels=["verify", "draft"])
    axes.set_xlabel("seconds")
    figure.suptitle(title, parse_math=False)
    figure.legend(
        handles=[Patch(color=c, label=name) for name, c in _COLOURS.items()],
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    figure.savefig(file, dpi=90)
