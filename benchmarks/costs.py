"""Where a round's time goes, link payload, the prefix cache and memory: python -m benchmarks.costs"""

import psutil

from benchmarks.servers import Server, tandem
from benchmarks.workload import chats, parser, print_table, prompts_of, spread, warm_up
from inference.models.locate import locate

KV_MB = 128  # small, so that the load below fills it
BY_STAGE = {
    "busy": "stage_busy_seconds_total",
    "calls": "stage_latency_seconds_count",
    "link": "link_seconds_sum",
    "bytes": "link_bytes_total",
}


def watch(server: Server, bodies: list[dict[str, object]]) -> dict[str, float]:
    """How much each of some metrics grows over a load."""
    names = {"proposed": ("proposed_tokens_total", {}), "planning": ("planning_seconds_sum", {})}
    for stage in ("draft", "verify"):
        names |= {f"{stage} {what}": (series, {"stage": stage}) for what, series in BY_STAGE.items()}
    before = {name: server.metric(series, **labels) for name, (series, labels) in names.items()}
    samples = server.samples(bodies)
    grown = {name: server.metric(series, **labels) - before[name] for name, (series, labels) in names.items()}
    return grown | {
        "seconds": sum(s.ended_at - s.sent_at for s in samples),
        "tokens": sum(s.tokens for s in samples),
    }


def second_turn(server: Server, history: str) -> float:
    """How many times sooner a turn's first token comes when its history is cached."""
    (body,) = chats([history], 8)
    (first,) = server.samples([body])
    turns = [{"role": "assistant", "content": first.text}, {"role": "user", "content": "Say more."}]
    fresh = [{"role": "system", "content": f"{first.sent_at} You are a helpful AI assistant named SmolLM."}]
    warm, cold = server.samples(
        [body | {"messages": start + body["messages"] + turns} for start in ([], fresh)]
    )
    assert cold.usage["prompt_tokens_details"]["cached_tokens"] < 32
    return (cold.chunks_at[0] - cold.sent_at) / (warm.chunks_at[0] - warm.sent_at)


def main() -> None:
    given = parser(__doc__).parse_args()
    short = prompts_of(given.prompts)
    long = prompts_of(given.prompts, 950, 1100) or [
        " ".join(short[i:] + short * 3) for i in range(given.repeats)
    ]
    for model, draft, count in (("demo", "demo-draft", 6), ("demo-wide", "demo", 2)):
        with tandem(
            f"verify.model={model}", f"verify.kv_memory_mb={KV_MB}", f"draft.kv_memory_mb={KV_MB}"
        ) as server:
            server.samples(warm_up())
            greedy, sampled = (
                watch(server, chats(short[:count])),
                watch(server, chats(short[count:][: count // 2], temperature=1.0)),
            )
            rounds = greedy["verify calls"]
            rows: list[list[object]] = [["tokens a round", f"{greedy['tokens'] / rounds:.2f}"]]
            parts = ("seconds", "verify busy", "verify link", "draft busy", "draft link", "planning")
            rows += [[f"{part}, ms a round", f"{1000 * greedy[part] / rounds:.2f}"] for part in parts]
            for name, run in (("greedy", greedy), ("sampled", sampled)):
                rows.append(
                    [
                        f"draft link bytes a drafted token, {name}",
                        f"{run['draft bytes'] / run['proposed']:.0f}",
                    ]
                )
            if model == "demo":
                rows.append(
                    [
                        "second turn, times sooner",
                        spread([second_turn(server, text) for text in long[: given.repeats]]),
                    ]
                )
            for stage, name in (("draft", draft), ("verify", model)):
                weights = sum(file.stat().st_size for file in locate(name).glob("*.safetensors")) / 2**20
                resident = (
                    psutil.Process(server.get("/status").json()["stages"][stage][0]["pid"]).memory_info().rss
                    / 2**20
                )
                rows.append(
                    [
                        f"{stage} memory, MB (allowance)",
                        f"{resident:.0f} ({1.3 * (weights + KV_MB) + 600:.0f})",
                    ]
                )
            print_table([f"{draft} → {model}", ""], rows)


if __name__ == "__main__":
    main()
