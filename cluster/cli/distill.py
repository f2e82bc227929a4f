"""`tandem distill`, which trains a draft or a head, and predicts its speed-up."""

import os
import shlex
import statistics
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from cluster.cli.output import Json, errors, print_json, print_table, progress
from inference.models.sources.resolve import LOOKUP, weights_path
from inference.pair import check_pair
from inference.spec import StageSpec
from policies.costs.pass_cost import PassCost
from policies.costs.profile import Profile, StageProfile
from policies.paper.models import Shape
from policies.simulator import simulate
from policies.tasks.task import Task
from protocol.prompts import read_prompts

_LINK_S = 5e-4  # A call between two processes on one machine takes about this long.
_MIN_PROMPTS = 8  # One prompt in eight is held out.
_FORECAST_PROMPTS = 16
_FORECAST_TOKENS = 96
_LOG_INTERVAL_S = 60
_DEFAULT_LAYERS = 1
_DEFAULT_VOCABULARY = 4096


def forecast(verify: StageSpec, draft: str, prompts: Sequence[list[int]]) -> dict[str, Any]:
    """Times both models here, tries the draft on held-out prompts, and simulates one client."""
    from inference.distill.evaluation import evaluate_drafter
    from inference.loading import load_drafter, load_verifier
    from inference.loading_heads import load_head

    pair = check_pair(replace(verify, model=draft), verify)
    verifier = load_verifier(pair.verify)
    drafter = load_head(pair.verify, verifier) if pair.draft.is_head else load_drafter(pair.draft)
    stage_profiles = []
    for spec, stage in ((pair.draft, drafter), (pair.verify, verifier)):
        assert stage.runner and spec.shape
        cost = PassCost.calibrated(stage.time_calls(spec.width))
        shape = Shape(spec.shape.layers, spec.shape.hidden, spec.shape.ffn)
        stage_profiles.append(StageProfile.of(spec.model, shape, cost, _LINK_S, stage.runner.engine.capacity))
    draft_profile, verify_profile = stage_profiles

    # For each token, the first confidence is that of the draft, and the others are those of its forks.
    confidences, hits = zip(
        *evaluate_drafter(drafter, verifier, prompts, pair.end_tokens, _FORECAST_TOKENS), strict=True
    )
    profile = Profile(
        draft=draft_profile,
        verify=verify_profile,
        acceptance=statistics.mean(hits),
        chances=[of_draft for of_draft, *_ in confidences],
        forks=[of_forks for _, *of_forks in confidences],
        max_length=8,
    )
    tasks = [Task(input_tokens=1)] * 20
    plain_s = simulate(tasks, profile, "autoregressive", 128, clients=1).inference_s
    drafted_s = simulate(tasks, profile, "adaptive", 128, clients=1).inference_s
    return {"acceptance_with_lookup": profile.acceptance, "predicted_speedup": plain_s / drafted_s}


def distill(
    model: Annotated[str, Argument(help="The verify model: a hub name, a folder or a GGUF file.")],
    out: Annotated[Path, Option(help="Where the draft goes. Run again with the same folder to resume.")],
    prompts: Annotated[
        Path | None, Option(help="JSONL or .txt. Without it, the model writes its own.")
    ] = None,
    minutes: Annotated[float, Option(min=0.01, max=1e5, help="In all, over resumed runs too.")] = 60,
    layers: Annotated[int, Option(min=1, max=8)] = _DEFAULT_LAYERS,
    ffn: Annotated[int | None, Option(min=8, show_default="2.5 × the hidden size")] = None,
    vocabulary: Annotated[
        int, Option(min=8, help="How many frequent tokens the draft can propose.")
    ] = _DEFAULT_VOCABULARY,
    device: Annotated[Literal["auto", "cpu", "cuda"], Option(case_sensitive=False)] = "auto",
    threads: Annotated[int | None, Option(min=1, show_default="all")] = None,
    kv_memory_mb: Annotated[float, Option(min=1, help="The teacher's.")] = 4096,
    seed: Annotated[int, Option(min=0)] = 0,
    as_json: Json = False,
    start_from: Annotated[
        str | None,
        Option(help="A draft made for a like model, such as this one's base. It gives the design too."),
    ] = None,
    head: Annotated[
        bool, Option("--head", help="Train a head, which reads the model's hidden states and runs beside it.")
    ] = False,
) -> None:
    """Train a small draft on a model's own answers. Serve it with --draft OUT."""
    texts = read_prompts(prompts) if prompts else []
    distinct = len(set(texts))
    if prompts and distinct < _MIN_PROMPTS:
        raise ValueError(
            f"{prompts} has {distinct} different prompts. Give at least {_MIN_PROMPTS}, so that some "
            "can be held out, or leave --prompts out and the model writes its own."
        )
    from inference.distill.run import TEACHING_SHARE, DistillationRun, StudentSizes, student_sizes_of

    spec = StageSpec(model, device=device, threads=threads or os.cpu_count() or 1, kv_memory_mb=kv_memory_mb)
    pair = check_pair(StageSpec(LOOKUP), spec)
    assert pair.verify.shape
    design = StudentSizes(layers, ffn or pair.verify.shape.hidden * 5 // 2, vocabulary)
    start = weights_path(start_from) if start_from else None
    if start:
        if (layers, ffn, vocabulary) != (_DEFAULT_LAYERS, None, _DEFAULT_VOCABULARY):
            raise ValueError("--start-from gives the design, so leave out --layers, --ffn and --vocabulary.")
        design = student_sizes_of(start, pair, head)

    session = DistillationRun(pair, model, out, seed, head)
    total_s = 60 * minutes
    next_log_s = 0.0
    with progress() as bar:
        task = bar.add_task("loading the teacher", total=total_s)

        def report(spent_s: float, text: str) -> None:
            nonlocal next_log_s
            bar.update(task, completed=spent_s, description=text)
            if spent_s >= next_log_s:
                errors.print(f"{spent_s / 60:5.1f} min: {text}")
                next_log_s = spent_s + _LOG_INTERVAL_S

        session.teach(TEACHING_SHARE * total_s, texts, report)
        acceptances = session.train((1 - TEACHING_SHARE) * total_s, design, report, start=start)

    held_out, _ = session.split()
    held_out_prompts = [session.prompt_of(example).tolist() for example in held_out[:_FORECAST_PROMPTS]]
    prediction = forecast(spec, str(out.absolute()), held_out_prompts)
    result = {"out": str(out), "held_out_acceptance": acceptances, **prediction}
    if as_json:
        return print_json(result)
    print_table([
        ("held-out acceptance", f"{acceptances[0]:.3f} → {acceptances[-1]:.3f}"),
        ("with lookup, on greedy answers", f"{result['acceptance_with_lookup']:.3f}"),
        ("predicted speed-up", f"{result['predicted_speedup']:.2f}× for one client, simulated"),
    ])  # fmt: skip
    # The command is meant to be copied, so it stays out of the table, which would wrap it.
    return print("\ntandem serve", shlex.join([model, "--draft", str(out)]))
