"""A verifier on two of vLLM's workers, in a real cluster."""

import os
import signal

import psutil
import pytest

from tests.inference.test_vllm import SIZES
from tests.support.client import eventually
from tests.support.models import BOS, assert_greedy, random_model, save
from tests.support.processes import lives
from tests.support.ray_nodes import serve

TOKENS = 300  # With this many, the answer is far from done when its first chunk has been read.


def workers_of(api):
    """Returns vLLM's workers. Their titles are no guide: setting one depends on the environment's order."""
    children = psutil.Process(api.stage("verify")["pid"]).children()
    return [child for child in children if "resource_tracker" not in " ".join(child.cmdline())]


@pytest.mark.vllm
@pytest.mark.timeout(900)
def test_the_text_is_exact_a_killed_worker_is_replaced_and_a_stop_leaves_none(tmp_path):
    model = random_model(**SIZES | {"max_position_embeddings": 4096})
    settings = {"verify.model": save(model, tmp_path), "verify.engine": "vllm", "verify.tensor_parallel": 2}
    with serve(settings | {"verify.kv_memory_mb": 16, "speculation.length": 2, "recovery_s": 400}) as api:
        assert api.stage("verify")["engine"].endswith("2 workers")
        first = workers_of(api)

        def generate(tokens, fault=None):
            fields = {
                "max_tokens": tokens,
                "logit_bias": dict.fromkeys(range(128, 264), -100),
                "timeout": 400,
            }
            text = ""
            for chunk in api.complete("abab", stream=True, **fields):
                text += chunk.choices[0].text
                if fault:
                    fault()
                    fault = None
            assert len(text) == tokens
            assert_greedy(model, [BOS, *b"abab"], list(text.encode()))

        model.lm_head.register_forward_hook(lambda _, __, logits: logits[..., :128])
        generate(100)
        assert len(first) == 2 and api.metric("draft_tokens_total") > 0

        generate(TOKENS, lambda: os.kill(first[1].pid, signal.SIGKILL))
        second = workers_of(api)
        assert len(second) == 2 and not set(first) & set(second)
        api.process.send_signal(signal.SIGINT)
        assert api.process.wait(90) == 0
        eventually(lambda: not any(map(lives, first + second)), 30)
