"""`adaptive` beside fixed settings on demo-wide, and beside the simulator's prediction from that
cluster's profile: python -m benchmarks.adaptive"""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from benchmarks.duels import Load, duel
from benchmarks.servers import Server, tandem
from benchmarks.workload import chats, endless, length, parser, print_table, prompts_of, spread, warm_up
from policies import PolicyName
from policies.profile import Profile
from policies.simulator import simulate
from policies.tasks import Task

TOKENS, RIVALS = 64, 2
SHARED = 24  # tokens of the chat template that come before the prompt
Setting = tuple[PolicyName, int | None]
FIXED: list[Setting] = [
    ("autoregressive", None),
    *((policy, size) for policy in ("fixed-length", "adaptive") for size in range(1, 8)),  # type: ignore[misc]
]


def predict(profile: Profile, load: Load, setting: Setting = ("adaptive", None)) -> float:
    """Seconds. The simulator has no prefix cache, so it is given what follows the system prompt."""
    (bodies, clients), (policy, size) = load, setting
    tasks = [Task(input_tokens=length(body["messages"][0]["content"]) - SHARED) for body in bodies]
    runs = (simulate(tasks, profile, policy, TOKENS, length=size, clients=clients, seed=s) for s in range(8))
    return statistics.mean(run.inference_s for run in runs)


def profile_of(server: Server) -> Profile:
    return Profile.model_validate_json(server.get("/profile").text)


def main() -> None:
    arguments = parser(__doc__, repeats=5)
    arguments.add_argument("--clients", nargs="+", type=int, default=[1, 2, 4, 8])
    given = arguments.parse_args()
    prompts, rows, errors = endless(prompts_of(given.prompts, longest=64)), [], defaultdict(list)

    def runs(clients: int) -> Iterator[Load]:
        for _ in range(given.repeats):
            yield chats(islice(prompts, max(clients, 2)), TOKENS), clients

    with tandem("verify.model=demo-wide") as ours:
        ours.samples(warm_up())
        # Each prediction is made before its run, from the profile of that moment.
        contests: dict[Setting, list[int]] = defaultdict(list)
        for clients in given.clients:
            for load in runs(clients):
                predicted = predict(profile_of(ours), load)
                errors[clients].append(predicted * ours.speed(*load) / (len(load[0]) * TOKENS))
            profile = profile_of(ours)
            for setting in sorted(FIXED, key=lambda setting: predict(profile, load, setting))[:RIVALS]:
                contests[setting].append(clients)
        print_table(
            ["clients", *given.clients],
            [["simulated / measured run time", *(spread(errors[c], 2) for c in given.clients)]],
        )

        for (policy, size), loads in contests.items():
            settings = [f"policy={policy}", *[f"speculation.length={size}"] * bool(size)]
            with tandem("verify.model=demo-wide", *settings) as theirs:
                theirs.samples(warm_up())
                for clients in loads:
                    rows.append(
                        [str(clients), f"`{' '.join(settings)}`", *duel(ours, theirs, runs(clients)).cells()]
                    )
                    print(*rows[-1], sep=", ", flush=True)
    print_table(["clients", "fixed setting", "adaptive, tokens/s", "fixed, tokens/s", "ratio"], sorted(rows))


if __name__ == "__main__":
    main()
