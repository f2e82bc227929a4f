"""`tandem distill`."""

import os
import shlex
import statistics
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from cluster.cli.output import Json, errors, print_json, print_table, progress
from inference.models.sources.resolve import weights_path
from inference.pair import check_pair
from inference.spec import StageSpec
from policies.costs.pass_cost import PassCost
from policies.costs.profile import Profile, StageProfile
from policies.paper.models import Shape
from policies.simulator import simulate
from policies.tasks.task import Task
from protocol.prompts import read_prompts

LINK_S = 5e-4  # a call between two processes on one machine
_LEAST_PROMPTS = 8  # one in eight is held out


def forecast(verify: StageSpec, draft: str, prompts: Sequence[list[int]]) -> dict[str, Any]:
    """Times both models here, tries the draft on held-out prompts, and simulates one client."""
    from inference.distill.evaluation import rehearse
    from inference.loading import load_drafter, load_verifier
    from inference.loading_heads import load_head

    pair = check_pair(replace(verify, model=draft), verify)
    verifier, stages = load_verifier(pair.verify), []
    drafter = load_head(pair.verify, verifier) if pair.draft.is_head else load_drafter(pair.draft)
    for spec, stage in ((pair.draft, drafter), (pair.verify, verifier)):
        assert stage.runner and spec.shape
        cost, shape = PassCost.calibrated(stage.time_calls(spec.width)), spec.shape
        sizes = Shape(shape.layers, shape.hidden, shape.ffn)
        stages.append(StageProfile.of(spec.model, sizes, cost, LINK_S, stage.runner.engine.capacity))
    chances, hits = zip(*rehearse(drafter, verifier, prompts, pair.end_tokens, 96), strict=True)
    profile = Profile(
        draft=stages[0],
        verify=stages[1],
        acceptance=statistics.mean(hits),
        chances=[first for first, *_ in chances],
        forks=[rest for _, *rest in chances],
        max_length=8,
    )
    tasks = [Task(input_tokens=1)] * 20
    plain, drafted = (
        simulate(tasks, profile, p, 128, clients=1).inference_s for p in ("autoregressive", "adaptive")
    )
    return {"acceptance_with_lookup": profile.acceptance, "predicted_speedup": plain / drafted}


def distill(
    model: Annotated[str, Argument(help="The verify model: a hub name, a folder or a GGUF file.")],
    out: Annotated[Path, Option(help="Where the draft goes. Run again with the same folder to resume.")],
    prompts: Annotated[
        Path | None, Option(help="JSONL or .txt. Without it, the model writes its own.")
    ] = None,
    minutes: Annotated[float, Option(min=0.01, max=1e5, help="In all, over resumed runs too.")] = 60,
    layers: Annotated[int, Option(min=1, max=8)] = 1,
    ffn: Annotated[int | None, Option(min=8, show_default="2.5 × the hidden size")] = None,
    vocabulary: Annotated[int, Option(min=8, help="How many frequent tokens the draft can propose.")] = 4096,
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
    if prompts and (different := len(set(texts))) < _LEAST_PROMPTS:
        raise ValueError(
            f"{prompts} has {different} different prompts. Give at least {_LEAST_PROMPTS}, so that some "
            "can be held out, or leave --prompts out and the model writes its own."
        )
    from inference.distill.session import TEACHING_SHARE, Design, Session, design_of

    spec = StageSpec(model, device=device, threads=threads or os.cpu_count() or 1, kv_memory_mb=kv_memory_mb)
    pair = check_pair(StageSpec("lookup"), spec)
    assert pair.verify.shape
    design = Design(layers, ffn or pair.verify.shape.hidden * 5 // 2, vocabulary)
    start = weights_path(start_from) if start_from else None
    if start:
        if (layers, ffn, vocabulary) != (1, None, 4096):
            raise ValueError("--start-from gives the design, so leave out --layers, --ffn and --vocabulary.")
        design = design_of(start, pair, head)
    session, seconds, logged_at = Session(pair, model, out, seed, head), 60 * minutes, -60.0
    with progress() as bar:
        task = bar.add_task("loading the teacher", total=seconds)

        def report(spent: float, text: str) -> None:
            nonlocal logged_at
            bar.update(task, completed=spent, description=text)
            if spent >= logged_at + 60:
                errors.print(f"{spent / 60:5.1f} min: {text}")
                logged_at = spent

        session.teach(TEACHING_SHARE * seconds, texts, report)
        record = session.train((1 - TEACHING_SHARE) * seconds, design, report, start=start)
    held_out = [session.prompt_of(example).tolist() for example in session.split()[0][:16]]
    result = {"out": str(out), "held_out_acceptance": record, **forecast(spec, str(out.absolute()), held_out)}
    if as_json:
        return print_json(result)
    print_table([
        ("held-out acceptance", f"{record[0]:.3f} → {record[-1]:.3f}"),
        ("with lookup, on greedy answers", f"{result['acceptance_with_lookup']:.3f}"),
        ("predicted speed-up", f"{result['predicted_speedup']:.2f}× for one client, simulated"),
    ])  # fmt: skip
    # Outside the table, which would wrap a command that is meant to be copied.
    return print("\ntandem serve", shlex.join([model, "--draft", str(out)]))
