"""The Ray Serve deployment of an embedding or a reranking model, and the gateway's way to call it."""

import asyncio
import gc
import logging
import os
from typing import Any

from ray.exceptions import RayActorError, RayTaskError
from ray.serve.exceptions import RayServeException
from ray.serve.handle import DeploymentHandle

from deployments.api.errors import ApiError
from deployments.serve_internals import keep_grpc_on_the_nodes_address
from inference.pooling.spec import PoolingSpec
from inference.progress import print_reports
from protocol.pooling import PoolingRefusal, PoolingRequest, PoolingResult

logger = logging.getLogger(__name__)
_PING_INTERVAL_S = 2.0


class PoolingDeployment:
    def __init__(self, spec: PoolingSpec) -> None:
        # OpenMP's threads would otherwise spin between operations, on cores that streams are waiting for.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        # Only this replica imports sentence-transformers.
        from deployments.pooling_server import PoolingServer
        from inference.pooling.model import PoolingModel

        keep_grpc_on_the_nodes_address()
        print_reports()
        self._model = spec.model
        self._server = PoolingServer(PoolingModel(spec))
        gc.freeze()

    async def answer(self, model: str, request: PoolingRequest) -> PoolingResult | PoolingRefusal | None:
        """Returns None to a gateway for another model. Old and new replicas meet in a redeployment."""
        return await self._server.answer(request) if model == self._model else None

    async def ping(self) -> None:
        pass


async def call_replica(
    handle: DeploymentHandle[Any], model: str, recovery_s: float, request: PoolingRequest
) -> PoolingResult | PoolingRefusal:
    """Sends a request to the replica. Raises ConnectionError if that dies, or is absent for `recovery_s`."""

    async def call(method: str, *arguments: Any) -> Any:
        return await getattr(handle, method).remote(*arguments)

    answer = asyncio.create_task(call("answer", model, request))
    try:
        # Serve would wait for a replica without end, but a large request may rightly take any time.
        while not (await asyncio.wait([answer], timeout=_PING_INTERVAL_S))[0]:
            await asyncio.wait_for(call("ping"), recovery_s)
        result: PoolingResult | PoolingRefusal | None = answer.result()
    except TimeoutError:
        raise ConnectionError(f"It has not answered for {recovery_s:g} s.") from None
    except (RayActorError, RayServeException) as error:
        raise ConnectionError("Its replica was lost, and Ray is restarting it.") from error
    except RayTaskError as error:
        logger.error("A request to %s failed.", model, exc_info=error)
        raise ApiError(500, f"The model failed with a {type(error.cause).__name__}.") from None
    finally:
        answer.cancel()
    if result is None:
        raise ConnectionError("It is being replaced.")
    return result
