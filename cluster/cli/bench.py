"""`tandem bench`, which puts load on any OpenAI-compatible server."""

import asyncio
from itertools import cycle, islice
from pathlib import Path
from typing import Annotated, Any

import httpx
import typer
from typer import Argument, Option

from cluster.cli.output import (
    NEEDS_A_KEY,
    ApiKey,
    Json,
    errors,
    format_percentiles,
    print_json,
    print_table,
    progress,
)
from cluster.load_generator import client_for, drive, summarise
from protocol.prompts import read_prompts

BUILT_IN = Path(__file__).with_name("prompts.txt")


async def _first_model(client: httpx.AsyncClient) -> str:
    try:
        response = await client.get("/v1/models", timeout=10)
        if response.status_code == httpx.codes.UNAUTHORIZED:
            raise PermissionError(NEEDS_A_KEY)
        return str(response.raise_for_status().json()["data"][0]["id"])
    except (httpx.HTTPError, LookupError, ValueError) as error:
        raise ValueError(f"{client.base_url} does not list a model at /v1/models: {error}") from None


def bench(
    url: Annotated[str, Argument(help="Any OpenAI-compatible server, such as http://localhost:8000.")],
    prompts: Annotated[Path | None, Option(help="JSONL or .txt.", show_default="16 built in")] = None,
    requests: Annotated[int | None, Option(min=1, show_default="one a prompt")] = None,
    clients: Annotated[
        int | None, Option(min=1, help="A closed loop of this many.", show_default="1")
    ] = None,
    rate: Annotated[float | None, Option(min=1e-3, help="Poisson arrivals a second, instead.")] = None,
    max_tokens: Annotated[int, Option(min=1)] = 128,
    temperature: float = 0,
    ignore_eos: Annotated[bool, Option(help="Makes every answer max-tokens long. OpenAI refuses it.")] = True,
    model: Annotated[str | None, Option(show_default="the server's first")] = None,
    api_key: ApiKey = None,
    as_json: Json = False,
) -> None:
    """Measure a server's tokens/s and latency with streamed chats."""
    if clients and rate:
        raise ValueError("Give --clients or --rate, not both.")
    texts = read_prompts(prompts or BUILT_IN)
    count = requests or max(len(texts), clients or 1)
    if count > len(texts):
        errors.print(f"{count} requests share {len(texts)} prompts, so a prefix cache will help.")

    async def run() -> dict[str, Any]:
        async with client_for(url if "://" in url else f"http://{url}", api_key) as client:
            fields: dict[str, Any] = {
                "model": model or await _first_model(client),
                "max_tokens": max_tokens,
                "temperature": temperature,
            }
            if ignore_eos:
                fields["ignore_eos"] = True
            bodies = [
                fields | {"messages": [{"role": "user", "content": text}]}
                for text in islice(cycle(texts), count)
            ]
            with progress() as bar:
                task = bar.add_task("requests", total=count)
                samples = await drive(client, bodies, clients or 1, rate, on_done=lambda: bar.advance(task))
            return summarise(samples)

    result = asyncio.run(run())
    if as_json:
        print_json(result)
    else:
        print_table([
            ("output", "{tokens_per_s:.1f} tokens/s: {output_tokens} in {seconds:.1f} s".format(**result)),
            ("first token", format_percentiles(result["first_token_s"], "ms")),
            ("inter-token", format_percentiles(result["inter_token_s"], "ms")),
            ("between chunks", format_percentiles(result["chunk_gap_s"], "ms")),
            ("request", format_percentiles(result["latency_s"])),
        ])  # fmt: skip
    if failures := result["errors"]:
        errors.print(f"{len(failures)} of {count} requests failed. The first: {failures[0]}")
        if failures[0].startswith("HTTP 401"):
            errors.print(NEEDS_A_KEY)
        raise typer.Exit(1)
