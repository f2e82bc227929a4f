"""Turns the doctor's runs into findings about the drafts and a second machine, and into a command line."""

import shlex
from collections.abc import Iterator
from itertools import starmap
from statistics import median_low
from typing import Any, NamedTuple

from cluster.doctor.drafts import Draft
from cluster.doctor.report import Finding
from cluster.doctor.second_machine import Machine, drafting_gain, reading_s
from deployments.dry_run import DryRun
from inference.models.sources.resolve import LOOKUP
from policies.costs.profile import Profile
from policies.paper.models import Shape

_MIN_SPEEDUP = 1.05  # A smaller gain is within the noise of so short a run.
_WORTH_A_MACHINE = 1.15
_LONG_PROMPT_TOKENS = 2000


class Trial(NamedTuple):
    """A draft's run on the doctor's prompts."""

    draft: Draft
    run: DryRun

    @property
    def profile(self) -> Profile:
        profile = Profile.model_validate(self.run.profile)
        if shape := self.draft.pair.verify.shape:  # A dry run's controller is not told the model's sizes.
            profile.verify.shape = Shape(shape.layers, shape.hidden, shape.ffn)
        return profile

    def finding(self, plain: DryRun) -> Finding:
        speed, rate = self.run.tokens_per_s, self.run.status["plan"]["acceptance_rate"]
        text = f"{self.draft.name}: {speed:.1f} tokens/s, {speed / plain.tokens_per_s:.2f}× no drafts"
        if self.draft.name != LOOKUP:  # The rate is about a model's drafts.
            text += f", at an acceptance rate of {rate:.2f}"
        return Finding("drafts", text, basis="measured")


def best_of(trials: list[Trial]) -> Trial:
    """Returns the fastest draft. `lookup` takes no memory, so a model has to beat it clearly."""
    return max(
        trials, key=lambda trial: trial.run.tokens_per_s * (_MIN_SPEEDUP if trial.draft.name == LOOKUP else 1)
    )


def verdict(best: Trial, plain: DryRun) -> Finding:
    pays = best.run.tokens_per_s > _MIN_SPEEDUP * plain.tokens_per_s
    text = (
        f"The draft that pays best is {best.draft.name}." if pays else "The draft does not pay on this text."
    )
    return Finding("drafts", text, basis="measured")


class SecondMachine:
    """What a second machine would add to the best of the trials."""

    def __init__(
        self, machine: Machine, trials: list[Trial], prompts: list[list[int]], kv_bytes: float | None
    ) -> None:
        """`kv_bytes` is a token's KV in one layer. It is None if this verifier can't have a helper."""
        self._machine = machine
        self._kv_bytes = kv_bytes
        self._best = best_of(trials)
        self._profile = self._best.profile
        self._prompt_tokens = median_low(map(len, prompts))
        self._request_s = self._best.run.seconds / len(prompts)
        self._drafting_gain: float | None = None
        if models := [trial for trial in trials if trial.draft.is_a_model]:
            model = best_of(models)
            gain = drafting_gain(model.profile, machine, self._prompt_tokens)
            # The server keeps its own best draft, and uses the guest only where that is faster.
            self._drafting_gain = max(gain * model.run.tokens_per_s / self._best.run.tokens_per_s, 1.0)

    def _reading_s(self, tokens: int) -> tuple[float, float]:
        assert self._kv_bytes is not None
        return reading_s(self._profile, self._machine, self._kv_bytes, tokens)

    def findings(self) -> Iterator[Finding]:
        yield Finding("second", f"These are for one client, and {self._machine}.")
        if self._kv_bytes is None:
            yield Finding(
                "second", "It would not read prompts, as that needs a whole model on the tuned CPU path."
            )
        else:
            long_prompt = min(_LONG_PROMPT_TOKENS, self._profile.verify.context - 1)
            for tokens in sorted({self._prompt_tokens, long_prompt}):
                alone_s, helped_s = self._reading_s(tokens)
                times = f"{helped_s:.2f} s in place of {alone_s:.2f} s, {alone_s / helped_s:.2f}×"
                yield Finding("second", f"reading a prompt of {tokens:,} tokens: {times}", basis="simulated")
        if self._drafting_gain is None:
            yield Finding(
                "second", "It would add nothing to decoding, as no draft model is at hand for it to run."
            )
        else:
            text = f"decoding: {self._drafting_gain:.2f}× this machine's best"
            yield Finding("second", text, basis="simulated")

    @property
    def flag(self) -> str | None:
        """The flag that lets the machine in, if it would pay on requests like the doctor's."""
        if self._kv_bytes is not None:
            alone_s, helped_s = self._reading_s(self._prompt_tokens)
            if self._request_s > _WORTH_A_MACHINE * (self._request_s - alone_s + helped_s):
                return "--trust-guests"
        pays_by_drafting = self._best.draft.is_a_model and (self._drafting_gain or 0) > _WORTH_A_MACHINE
        return "--invite" if pays_by_drafting else None

    def verdict(self) -> Finding:
        texts = {
            "--trust-guests": "It would pay with --trust-guests, under which it could change the answers.",
            "--invite": "It would pay as a drafter, with --invite.",
            None: "It would not pay on prompts like these.",
        }
        return Finding("second", texts[self.flag], basis="simulated")


def _setting(key: str, value: Any) -> str:
    is_secret = key.partition(".")[0] in ("api_key", "api_keys")
    return f"{key}=$KEY" if is_secret else shlex.quote(f"{key}={value}")


def command_line(args: dict[str, Any], model: str, draft: Draft, flags: list[str]) -> str:
    """Returns the `tandem serve` command with the user's own settings, the draft and these flags."""
    settings = {key: value for key, value in args.items() if key not in ("verify.model", "draft.model")}
    if draft.settings.dtype != "auto":
        settings["draft.dtype"] = draft.settings.dtype
    if not draft.pair.verify.head and settings.get("verify.head") not in (None, "off"):
        del settings["verify.head"]
    words = shlex.join(["tandem", "serve", model, "--draft", draft.name, *flags])
    return " ".join([words, *starmap(_setting, settings.items())])
