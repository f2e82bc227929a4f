"""`adaptive` beside fixed settings on demo-wide, and beside the simulator's prediction from that
cluster's profile: python -m benchmarks.adaptive"""

import statistics
from collections import defaultdict

from benchmarks.servers import tandem
from benchmarks.workload import chats, length, parser, print_table, prompts_of, spread, warm_up
from policies.profile import Profile
from policies.simulator import simulate
from policies.tasks import Task

CLIENTS, TOKENS = (1, 2, 4, 8), 64
SETTINGS = (
    "policy=adaptive",
    "policy=autoregressive",
    "policy=fixed-length speculation.length=1",
    "policy=fixed-length speculation.length=4",
    "policy=adaptive speculation.length=3",
)


def main() -> None:
    given = parser(__doc__).parse_args()
    prompts = iter(prompts_of(given.prompts, longest=64))
    loads = {clients: [next(prompts) for _ in range(max(clients, 2))] for clients in CLIENTS}
    speeds: dict[tuple[str, int], list[float]] = defaultdict(list)
    for _ in range(given.repeats):
        for setting in SETTINGS:
            with tandem("verify.model=demo-wide", *setting.split()) as server:
                server.samples(warm_up())
                for clients, load in loads.items():
                    speeds[setting, clients].append(server.speed(chats(load, TOKENS), clients))
                saved = server.get("/profile").text
            print(setting, *(f"{speeds[setting, clients][-1]:.1f}" for clients in CLIENTS), flush=True)
            for clients, load in loads.items() if setting == SETTINGS[0] else ():
                tasks, profile = (
                    [Task(input_tokens=length(p)) for p in load],
                    Profile.model_validate_json(saved),
                )
                runs = (
                    simulate(tasks, profile, "adaptive", TOKENS, clients=clients, seed=seed)
                    for seed in range(5)
                )
                speeds["simulated", clients].append(
                    len(load) * TOKENS / statistics.mean(run.inference_s for run in runs)
                )

    median = {key: statistics.median(runs) for key, runs in speeds.items()}
    rows = [[f"`{setting}`", *(spread(speeds[setting, c]) for c in CLIENTS)] for setting in SETTINGS]
    ours = {c: median[SETTINGS[0], c] for c in CLIENTS}
    rows.append(
        [
            "adaptive / the best fixed",
            *(f"{ours[c] / max(median[s, c] for s in SETTINGS[1:]):.2f}" for c in CLIENTS),
        ]
    )
    rows.append(
        ["simulated / measured run time", *(f"{ours[c] / median['simulated', c]:.2f}" for c in CLIENTS)]
    )
    print_table(["tokens/s, at clients =", *CLIENTS], rows)


if __name__ == "__main__":
    main()
