"""Small random models with draft heads, and a way to watch a head's logits as it drafts."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM

from inference import engine_choice, loading
from inference.loading_heads import load_head
from inference.pair import check_pair
from inference.spec import StageSpec
from protocol.messages import DraftCall, DraftSequence, Fork, Sampling, VerifyCall, VerifySequence
from tests.support.families import FULL, SLIDING, family_model
from tests.support.models import WIDTH, byte_tokenizer, save

DEPTH = 3
_NORMS = ("pre_fc_norm_embedding", "pre_fc_norm_hidden")


def qwen_with_mtp(folder, family="qwen3_5"):
    """Saves a Qwen3.5 with an MTP layer. Returns the folder, and a function that gives the head's logits.

    transformers has the decoder layer but drops the rest of the head, so the function computes that itself.
    """
    model = family_model(family)
    layer = family_model(family, num_hidden_layers=1, layer_types=[FULL]).model
    torch.manual_seed(1)
    for parameter in layer.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    hidden = model.config.hidden_size
    inputs = {f"{name}.weight": 0.2 * torch.randn(hidden) for name in _NORMS}
    inputs["fc.weight"] = 0.1 * torch.randn(hidden, 2 * hidden)
    model.config.mtp_num_hidden_layers = 1
    save(model, folder, byte_tokenizer(("<poison>", "ok<E", "ND>", "x;y", "ab")))  # llama_mtp.py merges "a b"
    tensors = {
        f"mtp.{name}": tensor
        for name, tensor in (layer.state_dict() | inputs).items()
        if "embed_t" not in name
    }
    file = Path(folder) / "model.safetensors"
    save_file(load_file(file) | tensors, file, {"format": "pt"})

    @torch.no_grad()
    def reference(history, draft):
        states = [torch.zeros(1, hidden), model.model(torch.tensor([history[:-1]])).last_hidden_state[0]]
        for depth in range(DEPTH):
            parts = model.model.embed_tokens(torch.tensor(history + draft[:depth])), torch.cat(states)
            normed = [
                torch.rms_norm(part, [hidden], 1 + inputs[f"{name}.weight"], model.config.rms_norm_eps)
                for part, name in zip(parts, _NORMS, strict=True)
            ]
            mixed = torch.cat(normed, -1) @ inputs["fc.weight"].T
            states.append(layer(inputs_embeds=mixed[None]).last_hidden_state[0, -1:])
        return model.lm_head(torch.cat(states[2:])).numpy()

    return str(folder), reference


def gemma_with_assistant(root, family="gemma4, shared KV, layer inputs"):
    """Saves a Gemma 4 and its assistant. Returns both folders, and a function for transformers' logits."""
    model = family_model(family)
    text = copy.deepcopy(model.config.to_dict()) | {
        "hidden_size": 32, "intermediate_size": 96, "num_hidden_layers": 2, "layer_types": [SLIDING, FULL],
        "num_kv_shared_layers": 2, "hidden_size_per_layer_input": 0, "vocab_size_per_layer_input": 0,
        "use_double_wide_mlp": False, "final_logit_softcapping": None,
    }  # fmt: skip
    text["per_layer_config"] = {"1": next(iter(text["per_layer_config"].values()))}
    config = AutoConfig.for_model("gemma4_assistant", text_config=text, backbone_hidden_size=64)
    assistant = AutoModelForCausalLM.from_config(config).eval()
    for name, tensor in assistant.state_dict().items():
        tensor.normal_(float("norm" in name or "scalar" in name), 0.15).mul_(0.2 if "q_norm" in name else 1)

    @torch.no_grad()
    def reference(history, draft):
        read = model.model(torch.tensor([history[:-1]]), return_shared_kv_states=True)
        state, logits = read.last_hidden_state[:, -1:], []
        for token in [history[-1], *draft[: DEPTH - 1]]:
            inputs = torch.cat([model.get_input_embeddings()(torch.tensor([[token]])), state], -1)
            position = torch.tensor([[len(history) - 1]])
            step = assistant(
                inputs_embeds=inputs, position_ids=position, shared_kv_states=read.shared_kv_states
            )
            state = step.last_hidden_state
            logits.append(step.logits[0, 0].numpy())
        return np.stack(logits)

    return save(model, root / "gemma"), save(assistant, root / "assistant"), reference


def without_mtp_weights(folder):
    """Drops the MTP tensors but not their count in the configuration, as saving a fine-tune does."""
    file = Path(folder) / "model.safetensors"
    kept = {name: tensor for name, tensor in load_file(file).items() if "mtp" not in name}
    save_file(kept, file, {"format": "pt"})
    assert json.loads((Path(folder) / "config.json").read_text())["mtp_num_hidden_layers"]


def load_both(verify, head, path, head_dtype="auto", **fields):
    """Loads a head and its verifier on the tuned or the portable `path`."""
    pair = check_pair(
        StageSpec(head, dtype=head_dtype), StageSpec(verify, device="cpu", **{"kv_memory_mb": 8} | fields)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine_choice, "SUPPORTED", path == "tuned")
        verifier = loading.load_verifier(pair.verify)
        drafter = load_head(pair.verify, verifier)
    assert path in drafter.runner.engine.description
    return drafter, verifier


class Watched:
    """Calls both stages as a controller would, and keeps the head's logits."""

    def __init__(self, drafter, verifier):
        self.drafter = drafter
        self.verifier = verifier
        self._logits = []
        drafter.copy = False
        engine = drafter.runner.engine
        if hasattr(engine, "_reduced"):
            reduced = engine._reduced
            engine._reduced = lambda batch, reduce: reduced(
                batch, lambda logits: reduce(self._record(logits))
            )
        else:
            forward = engine.forward
            engine.forward = lambda batch: self._record(forward(batch))

    def _record(self, logits):
        self._logits += [np.array(row.tolist())[:WIDTH] for row in logits]
        return logits

    def verify(self, sequence, history, quota=None, draft=(), forks=()):
        scheduled = VerifySequence(
            sequence, 0, history, quota or len(history), list(draft), [], Sampling(), list(forks)
        )
        return self.verifier.handle(VerifyCall([scheduled])).outputs[0]

    def draft(self, sequence, history, quota=None):
        scheduled = DraftSequence(sequence, 0, history, quota or len(history), DEPTH, sampling=Sampling())
        self._logits = []
        return self.drafter.handle(DraftCall([scheduled])).outputs[0].tokens

    def _draft_with_logits(self, sequence, history):
        draft = self.draft(sequence, history)
        return history, draft, np.stack(self._logits)

    def _greedy(self, history, count):
        for _ in range(count):
            history = history + self.verify(99, history).tokens
        self.verifier.release([99])
        return history[-count:]

    def situations(self, prompt):
        """Yields each situation's name, history and draft, and the head's logits at each depth."""
        while not (tokens := self.verify(1, prompt, quota=40).tokens):
            pass
        history = prompt + tokens
        self.draft(1, history, quota=37)
        _, draft, logits = self._draft_with_logits(1, history)
        yield "a prompt in chunks", history, draft, logits

        wrong = [(self._greedy(history, 1)[0] + 1) % 256, *draft[1:]]
        history = history + self.verify(1, history, draft=wrong).tokens
        yield "a rejection", *self._draft_with_logits(1, history)

        accepted = self.verify(1, history, draft=self._greedy(history, 3)).tokens
        history = history + accepted
        assert len(accepted) == 4
        yield "an accepted draft", *self._draft_with_logits(1, history)

        if self.verifier.runner.engine.capacity.forks:
            right = self._greedy(history, 2)
            forked = self.verify(
                1, history, draft=[right[0], (right[1] + 1) % 256], forks=[Fork(1, right[1])]
            )
            assert len(forked.tokens) == 3
            history = history + forked.tokens
            yield "a fork", *self._draft_with_logits(1, history)

        for name, sequence in (("a hit in the prefix cache", 2), ("a hit in only the verifier's", 3)):
            self.drafter.runner.prefix_cache &= sequence == 2
            similar_prompt = prompt[:-5] + [sequence] * 9
            output = self.verify(sequence, similar_prompt)
            assert output.cached >= 96
            yield name, *self._draft_with_logits(sequence, similar_prompt + output.tokens)
