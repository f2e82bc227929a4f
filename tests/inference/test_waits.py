"""The host waits for the device only at the end of a pass. torch's meta device stands in for a GPU."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from inference.engines.batch import Batch
from inference.engines.interface import Chunk
from inference.engines.portable.engine import PortableEngine
from inference.models.sources.resolve import open_weights
from inference.pair import check_pair
from inference.sampler.metadata import SamplingMetadata
from inference.spec import StageSpec
from tests.support.families import FAMILIES, family_model
from tests.support.models import save


class DeviceTrace(TorchDispatchMode):
    """Records "work" for each operation queued on the device, and "wait" where the host would block."""

    def __init__(self):
        super().__init__()
        self.events = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor) and leaf.dim()]
        devices = {leaf.device.type for leaf in tensors}
        target = kwargs.get("device")
        if devices == {"meta"} and target == torch.device("cpu"):
            self.events.append("wait")
            return torch.zeros(args[0].shape, dtype=args[0].dtype)
        is_upload = devices == {"cpu"} and target == torch.device("meta")
        if len(devices) > 1 or (is_upload and not kwargs.get("non_blocking")):
            self.events.append("wait")
        elif "meta" in devices:
            self.events.append("work")
        return operation(*args, **kwargs)


def test_the_trace_sees_a_list_used_as_an_index_and_a_plain_upload():
    on_device = torch.zeros(3, device="meta")
    with DeviceTrace() as trace:
        on_device[torch.tensor([1])], torch.ones(2).to("meta"), on_device.cpu()
    assert trace.events == ["wait"] * 3


@pytest.mark.parametrize("name", FAMILIES)
def test_all_work_is_queued_before_the_first_wait(name, tmp_path):
    spec = check_pair(StageSpec("lookup"), StageSpec(save(family_model(name), tmp_path))).verify
    engine = PortableEngine(spec.shape, open_weights(tmp_path, spec.shape.tied), "meta", torch.float32, 2**23)
    batch = Batch.of([Chunk(list(range(70)), 0, [0, 1, 2], 40), Chunk([5], 0, [3], 1)])
    metadata = SamplingMetadata.greedy(41)._replace(masks={0: np.ones(33, np.uint8)})
    for field, value in {"top_logprobs": 3, "temperature": 1.0, "top_p": 0.9}.items():
        metadata.rows[field] = value
    with DeviceTrace() as trace:
        sampled = engine.decide(batch, metadata)
    assert len(sampled.scores) == 41
    assert set(trace.events[trace.events.index("wait") :]) == {"wait"}
