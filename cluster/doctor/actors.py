"""Runs real stages for the doctor, in Ray actors that are placed as their replicas would be."""

from dataclasses import replace
from functools import partial

import psutil

from cluster.doctor.workload import OUTPUT_TOKENS
from deployments.link import Address
from deployments.ray_serve import PartDeployment, start_replica
from inference.engines.self_check import check_engine
from inference.spec import StageSpec
from policies.state.lane import StageName

_GIB = 2**30


def _free_memory(free_bytes: int, total_bytes: int) -> str:
    return f"{free_bytes / _GIB:.1f} of {total_bytes / _GIB:.1f} GiB free"


class PartActor(PartDeployment):
    def __del__(self) -> None:  # type: ignore[override]
        """Does nothing. There are no streams to drain, and only Serve awaits a destructor."""


class StageActor:
    def describe_devices(self, spec: StageSpec) -> str:
        if spec.device == "cpu":
            memory = psutil.virtual_memory()
            return f"{spec.threads} threads; {_free_memory(memory.available, memory.total)}"
        import torch

        gpus = [
            f"{torch.cuda.get_device_name(index)}, {_free_memory(*torch.cuda.mem_get_info(index))}"
            for index in range(torch.cuda.device_count())
        ]
        return f"CUDA {torch.version.cuda}: {'; '.join(gpus) or 'torch finds no device'}"

    def load(
        self, name: StageName, spec: StageSpec, by_node: dict[str, StageSpec], parts: list[Address]
    ) -> Address:
        """Loads a stage. `parts` are the addresses of a split verifier's other parts."""
        from deployments.stage_host import StageHost

        # A locator is a function that returns a part's address. Here the addresses never change.
        locators = [partial(replace, address) for address in parts]
        stage_host = StageHost(name, *start_replica(spec, by_node), locators)
        stage_host.start()
        assert stage_host.server
        self._server = stage_host.server
        self._head_server = stage_host.head_server
        return self._server.address

    def measure_head(self, prompts: list[list[int]], end_tokens: tuple[int, ...]) -> tuple[Address, float]:
        """Returns the head's address, and how often its best token is the verifier's."""
        from inference.distill.evaluation import first_token_acceptance

        assert self._head_server
        head, verifier = self._head_server.stage, self._server.stage
        acceptance = self._server.run_on_stage_thread(
            first_token_acceptance, head, verifier, prompts, end_tokens, OUTPUT_TOKENS
        )
        return self._head_server.address, acceptance

    def engine_errors(self, width: int) -> dict[str, float]:
        """Returns the error of each of the engine's self-checks. `lookup` has no engine, and so none."""
        runner = self._server.stage.runner
        return self._server.run_on_stage_thread(check_engine, runner.engine, width) if runner else {}
