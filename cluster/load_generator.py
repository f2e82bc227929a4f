"""A load generator for any OpenAI-compatible server."""

import asyncio
import json
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import httpx
import numpy as np

from cluster.event_stream import parse_event


@dataclass
class Sample:
    """The timings and the result of one streamed request. Times are from `time.perf_counter`."""

    sent_at: float
    chunks_at: list[float] = field(default_factory=list)  # These are the times at which text arrived.
    ended_at: float = 0.0
    text: str = ""
    usage: dict[str, Any] = field(default_factory=dict)
    error: str | None = None

    @property
    def tokens(self) -> int:
        return int(self.usage.get("completion_tokens", 0))


def _record_event(sample: Sample, event: dict[str, Any]) -> None:
    if "error" in event:
        raise ValueError(json.dumps(event["error"]))
    sample.usage = event.get("usage") or sample.usage
    for choice in event.get("choices", ()):
        delta = choice.get("delta", {})
        reasoning = delta.get("reasoning_content") or ""
        content = choice.get("text") or delta.get("content") or ""
        if reasoning or content:
            sample.text += reasoning + content
            sample.chunks_at.append(time.perf_counter())


async def stream(client: httpx.AsyncClient, body: dict[str, Any]) -> Sample:
    """Streams one chat or completion. A failure is recorded in the sample, and is not raised."""
    sample = Sample(time.perf_counter())
    path = "/v1/chat/completions" if "messages" in body else "/v1/completions"
    body = body | {"stream": True, "stream_options": {"include_usage": True}}
    try:
        async with client.stream("POST", path, json=body) as response:
            if response.is_error:
                raise ValueError(f"HTTP {response.status_code}: {(await response.aread()).decode()[:300]}")
            async for line in response.aiter_lines():
                if event := parse_event(line):
                    _record_event(sample, event)
        if not sample.usage:  # Counting chunks would not do, because one may hold several tokens.
            raise ValueError("The stream ended without usage, so its tokens can't be counted.")
    except (httpx.HTTPError, ValueError) as error:
        sample.error = str(error) or type(error).__name__
    sample.ended_at = time.perf_counter()
    return sample


def client_for(url: str, api_key: str | None = None) -> httpx.AsyncClient:
    return httpx.AsyncClient(
        base_url=url.rstrip("/").removesuffix("/v1"),
        timeout=httpx.Timeout(600, connect=5),
        headers={"Authorization": f"Bearer {api_key}"} if api_key else {},
        limits=httpx.Limits(max_connections=None, max_keepalive_connections=0),
        trust_env=False,
    )


async def drive(
    client: httpx.AsyncClient,
    bodies: Sequence[dict[str, Any]],
    clients: int = 1,
    rate: float | None = None,
    on_done: Callable[[], None] = lambda: None,
) -> list[Sample]:
    """Sends every request, and returns the samples in the same order.

    It keeps `clients` requests open at a time. Given a `rate`, it instead sends them as Poisson arrivals,
    however many are open.
    """
    slots = asyncio.Semaphore(len(bodies) if rate else clients)

    async def send(body: dict[str, Any], delay_s: float) -> Sample:
        await asyncio.sleep(delay_s)
        async with slots:
            sample = await stream(client, body)
        on_done()
        return sample

    rng = random.Random(0)
    arrival_s = 0.0
    requests = []
    for body in bodies:
        requests.append(send(body, arrival_s))
        if rate:
            arrival_s += rng.expovariate(rate)
    return await asyncio.gather(*requests)


def _percentiles(values: list[float]) -> dict[str, float]:
    if not values:
        return {}
    return {f"p{percent}": float(np.percentile(values, percent)) for percent in (50, 90, 99)}


def summarise(samples: Sequence[Sample]) -> dict[str, Any]:
    """Returns the throughput and the latency percentiles of the requests that succeeded, and the errors."""
    succeeded = [sample for sample in samples if not sample.error]
    with_text = [sample for sample in succeeded if sample.chunks_at]
    multi_token = [sample for sample in with_text if sample.tokens > 1]
    seconds = max(sample.ended_at for sample in samples) - min(sample.sent_at for sample in samples)
    tokens = sum(sample.tokens for sample in succeeded)
    inter_token_s = [(sample.ended_at - sample.chunks_at[0]) / (sample.tokens - 1) for sample in multi_token]
    chunk_gaps_s = [gap for sample in multi_token for gap in np.diff(sample.chunks_at).tolist()]
    return {
        "requests": len(samples),
        "errors": [sample.error for sample in samples if sample.error],
        "seconds": seconds,
        "output_tokens": tokens,
        "tokens_per_s": tokens / seconds,
        "first_token_s": _percentiles([sample.chunks_at[0] - sample.sent_at for sample in with_text]),
        "inter_token_s": _percentiles(inter_token_s),
        "chunk_gap_s": _percentiles(chunk_gaps_s),
        "latency_s": _percentiles([sample.ended_at - sample.sent_at for sample in succeeded]),
    }
