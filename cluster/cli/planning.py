"""`tandem plan` and `tandem simulate`, which work from cost models and load no weights."""

from pathlib import Path
from typing import Annotated, Any

import httpx
from typer import Argument, Option

from cluster.cli.output import (
    NEEDS_A_KEY,
    ApiKey,
    Json,
    format_percentiles,
    print_json,
    print_table,
    progress,
    results,
)
from cluster.cli.simulated_machines import drafter_like, helper_for, print_machines, split_anew
from policies import simulator
from policies.costs.profile import Profile
from policies.names import PolicyName
from policies.paper.models import MAX_INPUT, MAX_LENGTH, MAX_OUTPUT, PRESETS
from policies.paper.problem import Problem
from policies.tasks.file import read_tasks
from policies.tasks.task import generate
from protocol.messages import MAX_DRAFTERS

_PRESET_HELP = f"One of {', '.join(PRESETS)}."
_TASK_FILE_HELP = "CSV with input_tokens and, optionally, output_tokens, channel_gain, power_w, arrival_s."
_MAX_PLANNED_TASKS = 2000
_MAX_PARTS = 64
Length = Annotated[int | None, Option(min=0, max=32, help="Fix the speculation length.")]


def plan(
    tasks: Annotated[Path, Argument(help=_TASK_FILE_HELP)],
    draft: Annotated[str, Option(help=_PRESET_HELP)] = "llama-1.1b",
    verify: Annotated[str, Option(help=_PRESET_HELP)] = "llama-7b",
    acceptance: float = 0.8,
    max_output: int = MAX_OUTPUT,
    policy: Annotated[PolicyName, Option(case_sensitive=False)] = "paper",
    length: Length = None,
    max_length: int = MAX_LENGTH,
    memory_gb: Annotated[float, Option(help="The SBS's memory.")] = 16,
    bandwidth_mhz: float = 20,
    uniform_bandwidth: Annotated[bool, Option(help="The baseline: equal shares.")] = False,
    as_json: Json = False,
) -> None:
    """The paper's plan for tasks that arrive together: batches, length and bandwidth shares."""
    problem = Problem(
        tasks=read_tasks(tasks),
        draft=draft,
        verify=verify,
        acceptance=acceptance,
        max_output=max_output,
        policy=policy,
        length=length,
        max_length=max_length,
        memory_gb=memory_gb,
        bandwidth_mhz=bandwidth_mhz,
        uniform_bandwidth=uniform_bandwidth,
    )
    if len(problem.tasks) > _MAX_PLANNED_TASKS:
        raise ValueError(
            f"{tasks} has {len(problem.tasks)} tasks; a plan takes {_MAX_PLANNED_TASKS}. "
            "`tandem simulate` takes more."
        )
    solution = problem.solve()
    if as_json:
        return print_json(solution.model_dump())
    print_table([
        ("speculation length", solution.speculation_length),
        ("inference", f"{solution.inference_s:.3f} s, with every task at {max_output} output tokens"),
        ("communication", f"{solution.communication_s:.3f} s"),
    ])  # fmt: skip
    results.print()
    rows = [
        (
            number,
            len(batch),
            max(problem.tasks[row].input_tokens for row in batch),
            "  ".join(f"{row}:{solution.bandwidth_shares[row]:.2%}" for row in batch),
        )
        for number, batch in enumerate(solution.batches, 1)
    ]
    print_table(rows, "batch", "tasks", "longest input", "task:share of the uplink")
    return results.print("\nThe shares are for a radio scheduler to apply. Tandem drives no radio.")


def _load_profile(source: str, api_key: str | None) -> Profile:
    """Reads a cost profile from a file, or asks a running server for it."""
    if not source.startswith(("http://", "https://")):
        return Profile.load(Path(source))
    url = source if "/profile" in source else f"{source.rstrip('/')}/profile"
    try:
        response = httpx.get(
            url, headers={"Authorization": f"Bearer {api_key}"} if api_key else {}, trust_env=False
        )
    except httpx.HTTPError as error:
        raise ValueError(f"{url} does not answer: {error}") from None
    if response.status_code == httpx.codes.UNAUTHORIZED:
        raise PermissionError(NEEDS_A_KEY)
    return Profile.parse(response.text, url)


def simulate(
    tasks: Annotated[
        Path | None, Argument(help=f"{_TASK_FILE_HELP} Without it, a load is generated.")
    ] = None,
    draft: Annotated[str | None, Option(help=_PRESET_HELP, show_default="llama-1.1b")] = None,
    verify: Annotated[str | None, Option(help=_PRESET_HELP, show_default="llama-7b")] = None,
    profile: Annotated[
        str | None, Option(help="A server's URL, or a file saved from its /profile. It replaces the presets.")
    ] = None,
    api_key: ApiKey = None,
    acceptance: Annotated[float | None, Option(min=0, max=1, show_default="0.8, or the profile's")] = None,
    max_output: Annotated[int, Option(min=1, help="Longer outputs are cut here.")] = MAX_OUTPUT,
    policy: Annotated[PolicyName, Option(case_sensitive=False)] = "adaptive",
    length: Length = None,
    count: Annotated[
        int | None, Option(min=1, help="Tasks to generate (100), or to take from the file.")
    ] = None,
    max_input: Annotated[
        int | None, Option(min=1, help="For generated tasks.", show_default=str(MAX_INPUT))
    ] = None,
    rate: Annotated[float | None, Option(min=1e-6, help="Generated arrivals a second.")] = None,
    clients: Annotated[
        int | None, Option(min=1, help="A closed loop: at most this many tasks at once.")
    ] = None,
    link_ms: Annotated[float | None, Option(min=0, max=1e4, help="The round trip to the drafter.")] = None,
    seed: Annotated[int, Option(min=0)] = 0,
    timeline: Annotated[Path | None, Option(help="Draw each machine's passes into this image file.")] = None,
    as_json: Json = False,
    drafters: Annotated[
        int | None, Option(min=1, max=MAX_DRAFTERS, help="This many drafters, all like the first.")
    ] = None,
    add_drafter: Annotated[
        list[str] | None,
        Option(metavar="SPEED:MS", help="One more: its speed over the first's, and its round trip."),
    ] = None,
    add_helper: Annotated[
        list[str] | None,
        Option(
            metavar="SPEED:MS[:MBIT]",
            help="A machine that reads prompts: its speed over the verifier's, its round trip, and Mbit/s.",
        ),
    ] = None,
    no_helpers: Annotated[bool, Option("--no-helpers", help="Leave the profile's own helpers out.")] = False,
    pipeline_parallel: Annotated[
        int | None,
        Option(min=1, max=_MAX_PARTS, help="Split the verify model over this many equal machines."),
    ] = None,
    add_part: Annotated[
        list[str] | None,
        Option(metavar="SPEED:MS", help="One more part: its speed over the verifier's, and its round trip."),
    ] = None,
) -> None:
    """Run the live scheduler on a simulated clock."""
    if profile and (draft or verify):
        raise ValueError("--profile replaces --draft and --verify. Give one or the other.")
    if tasks and (rate or max_input):
        raise ValueError("--rate and --max-input shape a generated load, not a task file.")
    if length and policy == "autoregressive":
        raise ValueError("autoregressive drafts nothing, so it takes no --length.")
    if tasks:
        load = read_tasks(tasks)[:count]
    else:
        load = generate(count or 100, seed, max_input or MAX_INPUT, max_output, rate)

    if profile:
        costs = _load_profile(profile, api_key)
    else:
        costs = Profile.preset(draft or "llama-1.1b", verify or "llama-7b", 0.8)
    if acceptance is not None:
        # A profile's measured confidences are dropped, because they belong to its own acceptance rate.
        costs = Profile.model_validate(
            costs.model_dump() | {"acceptance": acceptance, "chances": [], "forks": []}
        )
    if link_ms is not None:
        costs.draft.link_s = link_ms / 1000
    if drafters:
        costs.more_drafters = [costs.draft] * (drafters - 1)
    costs.more_drafters += [drafter_like(costs.draft, value) for value in add_drafter or ()]
    if costs.more_drafters and policy != "adaptive":
        raise ValueError(f"Only adaptive uses several drafters, and {policy} would not. Give --drafters 1.")
    added_helpers = [helper_for(costs, value) for value in add_helper or ()]
    costs.helpers = added_helpers if no_helpers else costs.helpers + added_helpers
    if pipeline_parallel or add_part:
        split_anew(costs, pipeline_parallel, add_part or [])
    if costs.helpers and costs.parts:
        raise ValueError(
            "A split model has no helpers. Give --pipeline-parallel 1 for a whole model, "
            "or --no-helpers to leave a profile's helpers out."
        )

    setups = [costs]
    if costs.helpers or costs.parts:
        setups.append(costs.model_copy(update={"helpers": [], "parts": []}))
    with progress() as bar:
        task = bar.add_task("simulating", total=len(setups) * len(load))
        result, *alone = (
            simulator.simulate(
                load,
                setup,
                policy,
                max_output,
                length=length,
                clients=clients,
                seed=seed,
                on_finish=lambda: bar.advance(task),
            )
            for setup in setups
        )
    if timeline:
        from policies.plots import draw_timeline

        draw_timeline(result, f"{policy}: {costs.draft.model} → {costs.verify.model}, simulated", timeline)
    cut_tasks = sum((task.output_tokens or 0) > max_output for task in load)
    summary: dict[str, Any] = {"policy": policy, **result.summary(), "tasks_cut_at_max_output": cut_tasks}
    if alone:
        summary["server_alone"] = alone[0].summary()
    if as_json:
        return print_json(summary)
    idle = summary["idle_share"]
    rows = [
        ("simulated", f"{len(load)} tasks, {policy}, {costs.draft.model} → {costs.verify.model}"),
        ("inference", f"{result.inference_s:.3f} s, {summary['tokens_per_s']:.1f} tokens/s"),
        ("latency", format_percentiles(summary["latency_s"])),
        ("first token", format_percentiles(summary["first_token_s"])),
        ("drafts", f"{result.accepted} of {result.drafted} tokens accepted"),
        ("idle", f"draft {idle['draft']:.0%}, verify {idle['verify']:.0%}"),
    ]
    if cut_tasks:
        rows.append(("cut short", f"{cut_tasks} tasks, by --max-output {max_output}"))
    print_table(rows)
    return print_machines(summary) if alone else None
