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


@dataclass
class Sample:
    sent_at: float
    chunks_at: list[float] = field(default_factory=list)  # when text came
    ended_at: float = 0.0
    text: str = ""
    usage: dict[str, Any] = field(default_factory=dict)
    error: str | None = None

    @property
    def tokens(self) -> int:
        return int(self.usage.get("completion_tokens", 0))


async def stream(client: httpx.AsyncClient, body: dict[str, Any]) -> Sample:
    sample = Sample(time.perf_counter())
    path = "/v1/chat/completions" if "messages" in body else "/v1/completions"
    body = body | {"stream": True, "stream_options": {"include_usage": True}}
    try:
        async with client.stream("POST", path, json=body) as response:
            if response.is_error:
                raise ValueError(f"HTTP {response.status_code}: {(await response.aread()).decode()[:300]}")
            async for line in response.aiter_lines():
                if not line.startswith("data:") or line.endswith("[DONE]"):
                    continue
                event = json.loads(line[5:])
                if "error" in event:
                    raise ValueError(json.dumps(event["error"]))
                sample.usage = event.get("usage") or sample.usage
                for choice in event.get("choices", ()):
                    delta = choice.get("delta", {})
                    content = choice.get("text") or delta.get("content") or ""
                    if text := (delta.get("reasoning_content") or "") + content:
                        sample.text += text
                        sample.chunks_at.append(time.perf_counter())
        if not sample.usage:  # a chunk may hold several tokens, so chunks can't stand in for them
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
    """A closed loop of `clients`; or, given a `rate`, Poisson arrivals that wait for nobody."""
    slots, arrivals, at = asyncio.Semaphore(len(bodies) if rate else clients), random.Random(0), 0.0

    async def one(body: dict[str, Any], delay: float) -> Sample:
        await asyncio.sleep(delay)
        async with slots:
            sample = await stream(client, body)
        on_done()
        return sample

    requests = []
    for body in bodies:
        requests.append(one(body, at))
        at += arrivals.expovariate(rate) if rate else 0
    return await asyncio.gather(*requests)


def summarise(samples: Sequence[Sample]) -> dict[str, Any]:
    def percentiles(values: list[float]) -> dict[str, float]:
        return {f"p{p}": float(np.percentile(values, p)) for p in (50, 90, 99) if values}

    good = [sample for sample in samples if not sample.error]
    timed = [sample for sample in good if sample.chunks_at and sample.tokens > 1]
    seconds = max(sample.ended_at for sample in samples) - min(sample.sent_at for sample in samples)
    return {
        "requests": len(samples),
        "errors": [sample.error for sample in samples if sample.error],
        "seconds": seconds,
        "output_tokens": (tokens := sum(sample.tokens for sample in good)),
        "tokens_per_s": tokens / seconds,
        "first_token_s": percentiles([s.chunks_at[0] - s.sent_at for s in good if s.chunks_at]),
        "inter_token_s": percentiles([(s.ended_at - s.chunks_at[0]) / (s.tokens - 1) for s in timed]),
        "chunk_gap_s": percentiles([gap for s in timed for gap in np.diff(s.chunks_at).tolist()]),
        "latency_s": percentiles([sample.ended_at - sample.sent_at for sample in good]),
    }
