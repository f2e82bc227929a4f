"""Turns a network's steps into a `Program`, and assigns memory to its activations, weights and KV."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import accumulate
from typing import Any

import numpy as np

from inference.engines.cpu.forward import program
from inference.engines.cpu.forward.arena import Arena
from inference.engines.cpu.forward.program import NONE, STEP, Program
from inference.engines.cpu.packing import padded
from inference.engines.cpu.tile import PANEL
from inference.models.network import steps
from inference.models.network.network import Network
from inference.models.network.steps import Matrix, Step, Value, Vector


class Lowering:
    """A network lowered to a program, with the lists of what the engine must pack and allocate for it."""

    def __init__(
        self,
        network: Network,
        vector: Callable[[Vector], np.ndarray],
        input_order: Callable[[Matrix], np.ndarray | None] = lambda _: None,
    ) -> None:
        """`input_order` returns the order of a packed matrix's inputs, or None for the usual order."""
        self._network = network
        self._read_vector = vector
        self._input_order = input_order
        # Matrices of one role and size are packed as one stack, which is large enough for huge pages.
        self._stacks: dict[tuple[str, int, int], list[Matrix]] = defaultdict(list)
        self._records: list[dict[str, Any]] = []
        self._vectors = [np.zeros(0, np.float32)]
        self._vector_floats = 0
        self._lists: list[int] = []
        self.arena = Arena(network.widths)
        self.expert_layers = 0

        self.ropes = list(dict.fromkeys(step.rope for step in network.each(steps.Rotate)))
        self.groups = list(dict.fromkeys(step.group for step in network.each(steps.Attend)))
        key_rows = [cache.heads * cache.head_dim for cache in network.caches]
        value_panels = [cache.heads * padded(cache.head_dim) // PANEL for cache in network.caches]
        *self._first_key_rows, self.key_rows = accumulate(key_rows, initial=0)
        *self._first_value_panels, self.value_panels = accumulate(value_panels, initial=0)
        *self._first_scale_rows, self.scale_rows = accumulate(
            (cache.heads for cache in network.caches), initial=0
        )

        for value in network.inputs:
            self.arena.place(value)
        self.first_records = [0]  # where each of the network's steps begins in the program, and where it ends
        self.program = self._lower_all()

    @property
    def stacks(self) -> list[list[Matrix]]:
        """The stacks of matrices to pack. The program expects the output layer's stack to follow these."""
        return list(self._stacks.values())

    def _lower_all(self) -> Program:
        network = self._network
        for step, spent in zip(network.steps, network.spent_buffers(), strict=True):
            self._lower(step)
            self.arena.end_step(spent)
            self.first_records.append(len(self._records))
        records = np.zeros(len(self._records), STEP)
        for record, fields in zip(records, self._records, strict=True):
            for name, field in fields.items():
                record[name] = field
        output = self.arena.place(network.output)
        return Program(
            steps=records,
            values=self.arena.values,
            vectors=np.concatenate(self._vectors),
            lists=np.array(self._lists, np.int64),
            eps=float(network.eps),
            output=output,
            head=len(self._stacks),
            softcap=float(network.softcap),
        )

    def _add_floats(self, *arrays: np.ndarray) -> int:
        """Appends arrays to the program's `vectors`, and returns where they start."""
        start = self._vector_floats
        self._vectors += (array.astype(np.float32).ravel() for array in arrays)
        self._vector_floats += sum(array.size for array in arrays)
        return start

    def _add_vector(self, vector: Vector | None, size: int) -> int:
        """Appends a weight vector, or ones if the step has none, and returns where it starts."""
        return self._add_floats(self._read_vector(vector) if vector else np.ones(size))

    def _add_list(self, items: Iterable[int]) -> dict[str, int]:
        """Appends integers to the program's `lists`, and returns the fields by which a step finds them."""
        start = len(self._lists)
        self._lists += items
        return {"list": start, "size": len(self._lists) - start}

    def _add_matrices(self, *matrices: Matrix) -> tuple[int, int]:
        """Appends matrices to the stack of their role and size.

        Returns the index of the stack, and the index in it of the first of these matrices.
        """
        first = matrices[0]
        role = first.names[0].rpartition(".")[2]
        kind = (role, first.outputs, first.inputs)
        index = len(self._stacks[kind])
        self._stacks[kind] += matrices
        return list(self._stacks).index(kind), index

    def cache_fields(self, cache: steps.Cache) -> dict[str, int]:
        """Returns the fields by which a step finds one layer in the KV cache."""
        return {
            "size": cache.head_dim,
            "kv_heads": cache.heads,
            "key_row": self._first_key_rows[cache.index],
            "value_panel": self._first_value_panels[cache.index],
            "scale_row": self._first_scale_rows[cache.index],
        }

    def _emit(self, kind: int, **fields: Any) -> None:
        """Appends a step to the program. A field that is a Value is given its memory in the arena."""
        record = {"kind": kind, "source": NONE, "second": NONE, "target": NONE}
        for name, field in fields.items():
            record[name] = self.arena.place(field) if isinstance(field, Value) else field
        self._records.append(record)

    def _lower(self, step: Step) -> None:
        emit = self._emit
        match step:
            case steps.Linear():
                self._linear(step)
            case steps.Norm(source, target, size, weight):
                vector = self._add_vector(weight, size)
                emit(program.NORM, source=source, target=target, size=size, vector=vector)
            case steps.Gate(gate, source, target, activation):
                emit(program.GATE, source=source, second=gate, target=target, activation=activation)
            case steps.Add(value, source):
                emit(program.ADD, source=source, target=value)
            case steps.Scale(value, Vector() as factor):
                emit(program.SCALE, target=value, factor=self._read_vector(factor)[0])
            case steps.Scale(value, factor):
                emit(program.SCALE, target=value, factor=factor)
            case steps.Select(source, target, columns):
                emit(program.SELECT, source=source, target=target, **self._add_list(columns))
            case steps.Join(left, right, target):
                for source, part in zip((left, right), target.split(left.width, right.width), strict=True):
                    self._lower(steps.Select(source, part, tuple(range(source.width))))
            case steps.Rotate(value, head_dim, rope):
                angle = sum(len(earlier.frequencies) for earlier in self.ropes[: self.ropes.index(rope)])
                emit(program.ROTATE, target=value, size=head_dim, angle=angle, angles=len(rope.frequencies))
            case steps.Store(key, value, cache):
                emit(program.STORE, source=key, second=value, **self.cache_fields(cache))
            case steps.Attend(query, target, cache, window, scale):
                fields = self.cache_fields(cache) | {"banding": self.groups.index(step.group)}
                emit(program.ATTEND, source=query, target=target, window=window, factor=scale, **fields)
            case steps.Experts():
                self._experts(step)
            case steps.DeltaNet():
                self._delta_net(step)
            case steps.Keep(buffers):
                kept = [Value(buffer, self._network.widths[buffer]) for buffer in buffers]
                emit(program.KEEP, **self._add_list(map(self.arena.place, kept)))
            case _:
                raise NotImplementedError(type(step).__name__)

    def _linear(self, step: steps.Linear) -> None:
        source, target = step.source, step.target
        order = self._input_order(step.matrix)
        if order is not None:
            source = self.arena.temporary(source.width)
            self._lower(steps.Select(step.source, source, tuple(np.argsort(order).tolist())))
        stack, matrix = self._add_matrices(step.matrix)
        self._emit(program.LINEAR, source=source, target=target, stack=stack, matrix=matrix, add=step.add)

    def _experts(self, step: steps.Experts) -> None:
        stack, matrix = self._add_matrices(*map(step.gate_up, range(step.count)))
        down_stack, down_matrix = self._add_matrices(*map(step.down, range(step.count)))
        widths = (step.source.width, 2 * step.width, step.width, step.target.width)
        inner, *_ = [self.arena.place(self.arena.temporary(width)) for width in widths]
        self._emit(
            program.EXPERTS, source=step.source, second=step.scores, target=step.target, inner=inner,
            stack=stack, matrix=matrix, down_stack=down_stack, down_matrix=down_matrix,
            size=step.width, active=step.active, activation=step.activation, renormalise=step.renormalise,
            vector=self._add_vector(step.scales, step.count), layer=self.expert_layers,
        )  # fmt: skip
        self.expert_layers += 1

    def _delta_net(self, step: steps.DeltaNet) -> None:
        by_tap = self._read_vector(step.convolution).reshape(-1, step.shape.taps).T
        vector = self._add_floats(self._read_vector(step.log_rate), self._read_vector(step.bias), by_tap)
        self._emit(
            program.DELTA_NET, source=step.source, target=step.target, layer=step.layer, vector=vector,
            size=step.shape.value_dim, key_heads=step.shape.key_heads, taps=step.shape.taps,
        )  # fmt: skip
