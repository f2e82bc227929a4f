"""Fits a student to the teacher's examples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from inference.distill.student import Student
from inference.distill.teacher import AnyExample

BATCH_TOKENS = 4096
LEARNING_RATE, FINE_TUNING_RATE = 6e-3, 8e-4
_WARM_UP_STEPS = 10


def batches(examples: Sequence[AnyExample], rng: np.random.Generator) -> list[list[AnyExample]]:
    """Returns one epoch's batches. Each has examples of similar length, so that little is padding."""
    groups: list[list[AnyExample]] = [[]]
    for example in sorted(examples, key=lambda example: len(example.tokens) + rng.uniform(0, 24)):
        if groups[-1] and (len(groups[-1]) + 1) * len(example.tokens) > BATCH_TOKENS:
            groups.append([])
        groups[-1].append(example)
    return [groups[index] for index in rng.permutation(len(groups))]


class _WithoutBfloat16(TorchFunctionMode):
    """Turns casts to bfloat16 into casts to fp32.

    torch's Muon always casts to bfloat16, which an AVX2 CPU multiplies about 50 times slower than fp32.
    """

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.Tensor.bfloat16:
            return args[0].to(torch.float32, copy=True)
        return function(*args, **kwargs or {})


class Trainer:
    """Holds a student's optimizers, and takes one training step at a time."""

    def __init__(
        self,
        student: Student,
        examples: Sequence[AnyExample],
        rng: np.random.Generator,
        rate: float = LEARNING_RATE,
    ) -> None:
        self.student = student
        self.examples = examples
        self.rng = rng
        self.rate = rate
        self.steps = 0
        matrices = [parameter for parameter in student.parameters() if parameter.ndim == 2]
        vectors = [parameter for parameter in student.parameters() if parameter.ndim < 2]
        # Muon learns more from each token than AdamW, and the teacher's tokens are what is scarce.
        self.optimizers: list[torch.optim.Optimizer] = [
            torch.optim.Muon(matrices, weight_decay=0.2, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(vectors, weight_decay=0),
        ]
        self._parts: list[Any] = [student, *self.optimizers]
        self._queue: Iterator[list[AnyExample]] = iter(())
        device = student.head.device.type
        if device == "cuda":
            has_bfloat16 = torch.cuda.is_bf16_supported()
        else:
            has_bfloat16 = torch.cpu._is_avx512_bf16_supported()
        self._precision = torch.autocast(device, torch.bfloat16, enabled=has_bfloat16)
        self._optimizer_precision = nullcontext() if has_bfloat16 else _WithoutBfloat16()

    def step(self, progress: float) -> None:
        """Trains on one batch. `progress` is the share of the training that is done, from 0 to 1."""
        batch = next(self._queue, None)
        if batch is None:
            self._queue = iter(batches(self.examples, self.rng))
            batch = next(self._queue)
        self.steps += 1
        with self._precision:
            loss = self.student.loss(batch)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.student.parameters(), 1.0)
        # The rate warms up, stays level for the first fifth of the training, and then falls linearly to 0.
        rate = self.rate * min(self.steps / _WARM_UP_STEPS, 1, 1.25 * (1 - progress))
        for optimizer in self.optimizers:
            optimizer.param_groups[0]["lr"] = rate
            with self._optimizer_precision:
                optimizer.step()
            optimizer.zero_grad()

    def snapshot(self) -> dict[str, Any]:
        return {"steps": self.steps, "parts": [part.state_dict() for part in self._parts]}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.steps = snapshot["steps"]
        for part, state in zip(self._parts, snapshot["parts"], strict=True):
            part.load_state_dict(state)

    @torch.no_grad()
    def acceptance(self, examples: Sequence[AnyExample]) -> float:
        """Returns how often the student's best token is the teacher's."""
        with self._precision:
            agreed = [self.student.agreement(batch) for batch in batches(examples, self.rng)]
        return torch.cat(agreed).float().mean().item()
