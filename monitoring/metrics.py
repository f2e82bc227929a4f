"""Every metric. Labels take values from fixed sets only, and every series but a guest's exists from the
start.

Each controller keeps the metrics of its lane; the gateway merges them with its own.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

STAGES = ("draft", "verify")
FALLBACKS = ("draft_lost", "draft_late", "verify_lost", "preempted", "batch_failed")
ERRORS = ("invalid", "unauthorized", "overloaded", "failed")
FINISHES = ("stop", "length", "tool_calls", "error", "cancelled")
_SECONDS = tuple(round(10 ** (step / 6), 5) for step in range(-21, 14))  # 0.3 ms to 2.5 min
_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256)


class _Metrics:
    def __init__(self, **labels: str) -> None:
        self.registry, self._labels = CollectorRegistry(), labels

    def _family(self, kind: Any, name: str, text: str, extra: Iterable[str], **options: Any) -> Any:
        return kind(f"tandem_{name}", text, [*self._labels, *extra], registry=self.registry, **options)

    def _one(self, kind: Any, name: str, text: str, **options: Any) -> Any:
        family = self._family(kind, name, text, (), **options)
        return family.labels(**self._labels) if self._labels else family

    def _each(
        self,
        kind: Any,
        name: str,
        text: str,
        label: str = "stage",
        values: Iterable[str] = STAGES,
        **options: Any,
    ) -> dict[str, Any]:
        family = self._family(kind, name, text, [label], **options)
        return {value: family.labels(**self._labels, **{label: value}) for value in values}

    def collect(self) -> list[Metric]:
        return list(self.registry.collect())


class LaneMetrics(_Metrics):
    def __init__(self, lane: int) -> None:
        super().__init__(lane=str(lane))
        one, each = self._one, self._each
        self.latency = each(
            Histogram, "stage_latency_seconds", "A stage's own time for a call.", buckets=_SECONDS
        )
        self.busy = each(Counter, "stage_busy_seconds", "Time that a stage spent computing.")
        self.idle = each(Counter, "stage_idle_seconds", "Time that a stage had nothing to compute.")
        self.up = each(Gauge, "stage_up", "Whether the controller is linked to the stage.")
        self.link = each(
            Histogram, "link_seconds", "A call's round trip, less the stage's time.", buckets=_SECONDS
        )
        self.link_bytes = each(Counter, "link_bytes", "Bytes of calls and replies, both ways.")
        self.batch = each(Histogram, "batch_size", "Sequences in a call.", buckets=_SIZES)
        self.kv = each(Gauge, "kv_usage_ratio", "The share of the KV budget that live sequences hold.")
        self.prediction = each(
            Histogram,
            "prediction_error_ratio",
            "|measured - predicted| / measured, for a call.",
            buckets=(0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2),
        )
        self.proposed = one(Counter, "proposed_tokens", "Tokens that the drafter sent, checked or not.")
        self.drafted = one(Counter, "draft_tokens", "Draft tokens that the verifier checked.")
        self.accepted = one(Counter, "accepted_tokens", "Draft tokens that became output.")
        self.output = one(Counter, "output_tokens", "Tokens generated.")
        self.cached = one(Counter, "cached_tokens", "Tokens that the verifier found in its prefix cache.")
        self.decoding = one(Counter, "decoding_seconds", "Time from token to token, summed over sequences.")
        self.plain_decoding = one(
            Counter, "plain_decoding_seconds", "What that would have taken with no drafts."
        )
        self.acceptance = one(Gauge, "acceptance_rate", "The planner's estimate of the per-token rate.")
        self.length = one(
            Histogram, "speculation_length", "Draft tokens a sequence in a pass.", buckets=range(17)
        )
        self.planning = one(
            Histogram, "planning_seconds", "A scheduling decision.", buckets=(3e-5, 1e-4, *_SECONDS)
        )
        self.waiting = one(Gauge, "queue_depth", "Sequences waiting for admission.")
        self.running = one(Gauge, "running_sequences", "Sequences being generated.")
        self.fallbacks = each(
            Counter, "fallbacks", "Times that a lane worked around trouble.", "cause", FALLBACKS
        )
        self._gpu = [
            self._family(Gauge, "gpu_utilization_ratio", "From NVML.", ["stage"]),
            self._family(Gauge, "gpu_memory_bytes", "From NVML.", ["stage"]),
        ]

    def set_gpu(self, stage: str, readings: tuple[float, float]) -> None:
        for family, reading in zip(self._gpu, readings, strict=True):
            family.labels(**self._labels, stage=stage).set(reading)


_DRAFTER_GAUGES = {
    "up": ("up", "Whether the drafter answers."),
    "link_s": ("link_seconds", "A call's round trip, less the drafter's time."),
    "tokens_per_s": ("tokens_per_second", "The recent speed of one sequence that it drafts for."),
    "acceptance_rate": ("acceptance_rate", "The planner's estimate of its per-token rate."),
    "gain": ("gain_ratio", "That speed, over the verifier's with no drafts."),
}


def drafter_metrics(lane: int, drafters: Mapping[str, Mapping[str, Any]]) -> list[Metric]:
    """From each one's entry in /status. A figure that is not known yet is NaN."""
    families: list[Metric] = []
    for field, (name, text) in _DRAFTER_GAUGES.items():
        families.append(
            gauge := GaugeMetricFamily(f"tandem_drafter_{name}", text, labels=["lane", "drafter"])
        )
        for drafter, status in drafters.items():
            gauge.add_metric([str(lane), drafter], math.nan if status[field] is None else status[field])
    accepted = CounterMetricFamily(
        "tandem_drafter_accepted_tokens",
        "Its tokens that became output.",
        labels=["lane", "drafter", "source"],
    )
    for drafter, status in drafters.items():
        for source, tokens in status["accepted_tokens"].items():
            accepted.add_metric([str(lane), drafter, source], tokens)
    return [*families, accepted]


class GatewayMetrics(_Metrics):
    def __init__(self) -> None:
        super().__init__()
        one = self._one
        self.first_token = one(Histogram, "time_to_first_token_seconds", "From submission.", buckets=_SECONDS)
        self.inter_token = one(
            Histogram, "inter_token_seconds", "A round's time over its tokens.", buckets=_SECONDS
        )
        self.request = one(
            Histogram, "request_latency_seconds", "To a sequence's last token.", buckets=_SECONDS
        )
        self.queue = one(Histogram, "queue_seconds", "A sequence's wait to be admitted.", buckets=_SECONDS)
        self.prompt_tokens = one(Counter, "prompt_tokens", "Tokens of prompts that were read, cached or not.")
        self.finished = self._each(Counter, "finished", "Sequences, by why they ended.", "reason", FINISHES)
        self.resubmitted = one(Counter, "resubmissions", "Sequences moved off a lost controller or lane.")
        self.lanes_ready = one(Gauge, "lanes_ready", "Lanes that can generate.")
        self.errors = self._each(Counter, "errors", "Requests that got an error.", "kind", ERRORS)


class _Merged:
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
    return generate_latest(_Merged(families))
