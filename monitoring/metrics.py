"""Defines every Prometheus metric.

Each controller keeps the metrics of its lane, and the gateway merges them with its own. Labels take their
values from fixed sets, and every series exists from the start, except for those of an API key, a guest, a
helper or a part of a split model.
"""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

STAGES = ("draft", "verify")
FALLBACKS = ("draft_lost", "draft_late", "verify_lost", "preempted", "batch_failed")
ERRORS = ("invalid", "unauthorized", "overloaded", "failed")
FINISHES = ("stop", "length", "tool_calls", "error", "cancelled")
TOKEN_KINDS = ("prompt", "cached", "output", "embedding", "reranking")
# These histogram buckets run from 0.3 ms to 2.5 minutes, with six for each factor of ten.
_SECONDS = tuple(round(10 ** (step / 6), 5) for step in range(-21, 14))
_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256)


class _Metrics:
    """A registry whose metrics all have the prefix `tandem_` and the same fixed labels."""

    def __init__(self, **labels: str) -> None:
        self.registry = CollectorRegistry()
        self._labels = labels

    def _family(self, kind: Any, name: str, text: str, more_labels: Iterable[str], **options: Any) -> Any:
        return kind(f"tandem_{name}", text, [*self._labels, *more_labels], registry=self.registry, **options)

    def _series(self, kind: Any, name: str, text: str, **options: Any) -> Any:
        """Registers a metric that has only the fixed labels, and returns its one series."""
        family = self._family(kind, name, text, (), **options)
        return family.labels(**self._labels) if self._labels else family

    def _series_by(
        self, kind: Any, name: str, text: str, label: str, values: Iterable[str], **options: Any
    ) -> dict[str, Any]:
        """Registers a metric with one more label, and returns a series for each of that label's values."""
        family = self._family(kind, name, text, [label], **options)
        return {value: family.labels(**self._labels, **{label: value}) for value in values}

    def collect(self) -> list[Metric]:
        return list(self.registry.collect())


class LaneMetrics(_Metrics):
    """The metrics that a controller keeps for its lane."""

    def __init__(self, lane: int) -> None:
        super().__init__(lane=str(lane))
        series = self._series
        by_stage = partial(self._series_by, label="stage", values=STAGES)
        self.latency = by_stage(
            Histogram, "stage_latency_seconds", "A stage's own time for a call.", buckets=_SECONDS
        )
        self.busy = by_stage(Counter, "stage_busy_seconds", "Time that a stage spent computing.")
        self.idle = by_stage(Counter, "stage_idle_seconds", "Time that a stage had nothing to compute.")
        self.up = by_stage(Gauge, "stage_up", "Whether the controller is linked to the stage.")
        self.link = by_stage(
            Histogram, "link_seconds", "A call's round trip, less the stage's time.", buckets=_SECONDS
        )
        self.link_bytes = by_stage(Counter, "link_bytes", "Bytes of calls and replies, both ways.")
        self.batch = by_stage(Histogram, "batch_size", "Sequences in a call.", buckets=_SIZES)
        self.kv = by_stage(Gauge, "kv_usage_ratio", "The share of the KV budget that live sequences hold.")
        self.prediction = by_stage(
            Histogram,
            "prediction_error_ratio",
            "|measured - predicted| / measured, for a call.",
            buckets=(0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2),
        )
        self.proposed = series(Counter, "proposed_tokens", "Tokens that the drafter sent, checked or not.")
        self.drafted = series(Counter, "draft_tokens", "Draft tokens that the verifier checked.")
        self.accepted = series(Counter, "accepted_tokens", "Draft tokens that became output.")
        self.output = series(Counter, "output_tokens", "Tokens generated.")
        self.cached = series(Counter, "cached_tokens", "Tokens that the verifier found in its prefix cache.")
        self.decoding = series(
            Counter, "decoding_seconds", "Time from token to token, summed over sequences."
        )
        self.plain_decoding = series(
            Counter, "plain_decoding_seconds", "What that would have taken with no drafts."
        )
        self.acceptance = series(Gauge, "acceptance_rate", "The planner's estimate of the per-token rate.")
        self.length = series(
            Histogram, "speculation_length", "Draft tokens a sequence in a pass.", buckets=range(17)
        )
        self.planning = series(
            Histogram, "planning_seconds", "A scheduling decision.", buckets=(3e-5, 1e-4, *_SECONDS)
        )
        self.waiting = series(Gauge, "queue_depth", "Sequences waiting for admission.")
        self.running = series(Gauge, "running_sequences", "Sequences being generated.")
        self.fallbacks = self._series_by(
            Counter, "fallbacks", "Times that a lane worked around trouble.", "cause", FALLBACKS
        )
        self._gpu_utilization = self._family(Gauge, "gpu_utilization_ratio", "From NVML.", ["stage"])
        self._gpu_memory = self._family(Gauge, "gpu_memory_bytes", "From NVML.", ["stage"])

    def set_gpu(self, stage: str, readings: tuple[float, float]) -> None:
        """Records a GPU's utilisation and memory. These series exist only for a stage that has a GPU."""
        utilization, memory_bytes = readings
        self._gpu_utilization.labels(**self._labels, stage=stage).set(utilization)
        self._gpu_memory.labels(**self._labels, stage=stage).set(memory_bytes)


# This maps a field of a drafter's entry in /status to the name and the help text of its gauge.
_DRAFTER_GAUGES = {
    "up": ("up", "Whether the drafter answers."),
    "link_s": ("link_seconds", "A call's round trip, less the drafter's time."),
    "tokens_per_s": ("tokens_per_second", "The recent speed of one sequence that it drafts for."),
    "acceptance_rate": ("acceptance_rate", "The planner's estimate of its per-token rate."),
    "gain": ("gain_ratio", "That speed, over the server's best without it. It is an estimate."),
}
# These two do the same for a helper or a part of a split model.
_MACHINE_GAUGES = {
    "up": ("up", "Whether the helper or the part is in service."),
    "first_layer": ("first_layer", "The first of the verify model's layers that it runs, counted from 0."),
    "end_layer": ("end_layer", "The layer after the last that it runs."),
    "link_s": ("link_seconds", "The round trip between it and the verifier."),
    "gain": ("gain_ratio", "The server's estimated time alone, over the time taken with it."),
}
_MACHINE_COUNTERS = {
    "busy_s": ("busy_seconds", "Time that it spent computing, since it joined."),
    "idle_s": ("idle_seconds", "Time that it had nothing to compute, since it joined."),
}
_Statuses = Mapping[str, Mapping[str, Any]]  # Entries of /status, by their names.


def _labels(lane: int, owner: str, status: Mapping[str, Any]) -> list[str]:
    """Returns the lane, our name for a machine, and the name to show, which for a guest is its own."""
    return [str(lane), owner, (status["guest"] and status["host"]) or owner]


def _from_statuses(
    kind: Any, label: str, fields: Mapping[str, tuple[str, str]], lane: int, statuses: _Statuses
) -> list[Metric]:
    """Builds a family for each field, with a series for each entry. A figure that is not known is NaN."""
    families = []
    for field, (name, text) in fields.items():
        family = kind(f"tandem_{label}_{name}", text, labels=["lane", label, "name"])
        families.append(family)
        for owner, status in statuses.items():
            value = math.nan if status[field] is None else status[field]
            family.add_metric(_labels(lane, owner, status), value)
    return families


def machine_metrics(lane: int, machines: _Statuses) -> list[Metric]:
    """Builds each helper's and each part's metrics."""
    return [
        *_from_statuses(GaugeMetricFamily, "machine", _MACHINE_GAUGES, lane, machines),
        *_from_statuses(CounterMetricFamily, "machine", _MACHINE_COUNTERS, lane, machines),
    ]


def drafter_metrics(lane: int, drafters: _Statuses) -> list[Metric]:
    """Builds each drafter's metrics from its entry in /status."""
    families = _from_statuses(GaugeMetricFamily, "drafter", _DRAFTER_GAUGES, lane, drafters)
    accepted = CounterMetricFamily(
        "tandem_drafter_accepted_tokens",
        "Its tokens that became output.",
        labels=["lane", "drafter", "name", "source"],
    )
    for drafter, status in drafters.items():
        for source, tokens in status["accepted_tokens"].items():
            accepted.add_metric([*_labels(lane, drafter, status), source], tokens)
    return [*families, accepted]


class GatewayMetrics(_Metrics):
    """The metrics of requests, which the gateway keeps for all lanes together."""

    def __init__(self) -> None:
        super().__init__()
        series = self._series
        self.first_token = series(
            Histogram, "time_to_first_token_seconds", "From submission.", buckets=_SECONDS
        )
        self.inter_token = series(
            Histogram, "inter_token_seconds", "A round's time over its tokens.", buckets=_SECONDS
        )
        self.request = series(
            Histogram, "request_latency_seconds", "To a sequence's last token.", buckets=_SECONDS
        )
        self.queue = series(
            Histogram,
            "queue_seconds",
            "A sequence's wait for others, before its first token.",
            buckets=_SECONDS,
        )
        self.prompt_tokens = series(
            Counter, "prompt_tokens", "Tokens of prompts that were read, cached or not."
        )
        self.finished = self._series_by(
            Counter, "finished", "Sequences, by why they ended.", "reason", FINISHES
        )
        self.resubmitted = series(Counter, "resubmissions", "Sequences moved off a lost controller or lane.")
        self.lanes_ready = series(Gauge, "lanes_ready", "Lanes that can generate.")
        self.errors = self._series_by(Counter, "errors", "Requests that got an error.", "kind", ERRORS)


class UsageMetrics(_Metrics):
    """What each API key has used. The label `key` holds the key's name."""

    def __init__(self) -> None:
        super().__init__()
        self._requests = self._family(Counter, "key_requests", "POST requests that have ended.", ["key"])
        self._tokens = self._family(
            Counter, "key_tokens", "Their tokens. `cached` ones are among the `prompt` ones.", ["key", "kind"]
        )

    def add_key(self, name: str) -> None:
        """Starts a key's series at 0, or Prometheus would see no increase from its first request."""
        self._requests.labels(name)
        for kind in TOKEN_KINDS:
            self._tokens.labels(name, kind)

    def count(self, name: str, tokens: Mapping[str, int]) -> None:
        self._requests.labels(name).inc()
        for kind, count in tokens.items():
            self._tokens.labels(name, kind).inc(count)


class _Merged:
    """A collector that joins the families with the same name, such as those from different lanes."""

    def __init__(self, families: Iterable[Metric]) -> None:
        self._families: dict[str, Metric] = {}
        for family in families:
            merged = self._families.setdefault(
                family.name, Metric(family.name, family.documentation, family.type)
            )
            merged.samples += [sample for sample in family.samples if not sample.name.endswith("_created")]

    def collect(self) -> Iterable[Metric]:
        return self._families.values()


def exposition(families: Iterable[Metric]) -> bytes:
    """Returns the body of /metrics, in Prometheus's text format."""
    return generate_latest(_Merged(families))
