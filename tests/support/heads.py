"""Small random models with draft heads, and a way to watch a head's logits as it drafts."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM

from inference import loading
from inference.loading_heads import load_head
from inference.pair import check_pair
from inference.spec import StageSpec
from protocol.messages import DraftCall, DraftSequence, Fork, Sampling, VerifyCall, VerifySequence
from tests.support.families import FULL, SLIDING, family_model
from tests.support.models import WIDTH, byte_tokenizer, save

DEPTH = 3
_NORMS = ("pre_fc_norm_embedding", "pre_fc_norm_hidden")


def qwen_with_mtp(folder, family="qwen3_5"):
    """The folder, and a reference for the head. transformers has its layer, and drops the rest."""
    model, layer = family_model(family), family_model(family, num_hidden_layers=1, layer_types=[FULL]).model
    torch.manual_seed(1)
    for parameter in layer.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    hidden = model.config.hidden_size
    own = {f"{name}.weight": 0.2 * torch.randn(hidden) for name in _NORMS}
    own["fc.weight"] = 0.1 * torch.randn(hidden, 2 * hidden)
    model.config.mtp_num_hidden_layers = 1
    save(model, folder, byte_tokenizer(("<poison>", "ok<E", "ND>", "x;y", "ab")))  # llama_mtp.py merges "a b"
    tensors = {
        f"mtp.{name}": each for name, each in (layer.state_dict() | own).items() if "embed_t" not in name
    }
    save_file(load_file(file := Path(folder) / "model.safetensors") | tensors, file, {"format": "pt"})

    @torch.no_grad()
    def reference(history, draft):
        states = [torch.zeros(1, hidden), model.model(torch.tensor([history[:-1]])).last_hidden_state[0]]
        for depth in range(DEPTH):
            parts = model.model.embed_tokens(torch.tensor(history + draft[:depth])), torch.cat(states)
            normed = [
                torch.rms_norm(part, [hidden], 1 + own[f"{name}.weight"], model.config.rms_norm_eps)
                for part, name in zip(parts, _NORMS, strict=True)
            ]
            mixed = torch.cat(normed, -1) @ own["fc.weight"].T
            states.append(layer(inputs_embeds=mixed[None]).last_hidden_state[0, -1:])
        return model.lm_head(torch.cat(states[2:])).numpy()

    return str(folder), reference


def gemma_with_assistant(root, family="gemma4, shared KV, layer inputs"):
    """The two folders, and transformers' assistant as its own generation calls it."""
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
    """As a fine-tune is saved."""
    file = Path(folder) / "model.safetensors"
    kept = {name: tensor for name, tensor in load_file(file).items() if "mtp" not in name}
    save_file(kept, file, {"format": "pt"})
    assert json.loads((Path(folder) / "config.json").read_text())["mtp_num_hidden_layers"]


def load_both(verify, head, path, head_dtype="auto", **fields):
    """The head and its verifier."""
    pair = check_pair(
        StageSpec(head, dtype=head_dtype), StageSpec(verify, device="cpu", **{"kv_memory_mb": 8} | fields)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loading, "SUPPORTED", path == "tuned")
        verifier = loading.load_verifier(pair.verify)
        drafter = load_head(pair.verify, verifier)
    assert path in drafter.runner.engine.description
    return drafter, verifier


class Watched:
    """Calls both stages as a controller would, and keeps the head's logits."""

    def __init__(self, drafter, verifier):
        self.drafter, self.verifier, self._logits = drafter, verifier, []
        drafter.copy, engine = False, drafter.runner.engine
        if hasattr(engine, "_reduced"):
            reduced = engine._reduced
            engine._reduced = lambda batch, reduce: reduced(batch, lambda logits: reduce(self._kept(logits)))
        else:
            forward = engine.forward
            engine.forward = lambda batch: self._kept(forward(batch))

    def _kept(self, logits):
        self._logits += [np.array(row.tolist())[:WIDTH] for row in logits]
        return logits

    def verify(self, sequence, history, quota=None, draft=(), forks=()):
        feed = VerifySequence(
            sequence, 0, history, quota or len(history), list(draft), [], Sampling(), list(forks)
        )
        return self.verifier.handle(VerifyCall([feed])).outputs[0]

    def draft(self, sequence, history, quota=None):
        feed = DraftSequence(sequence, 0, history, quota or len(history), DEPTH, sampling=Sampling())
        self._logits = []
        return self.drafter.handle(DraftCall([feed])).outputs[0].tokens

    def _seen(self, sequence, history):
        draft = self.draft(sequence, history)
        return history, draft, np.stack(self._logits)

    def _greedy(self, history, count):
        for _ in range(count):
            history = history + self.verify(99, history).tokens
        self.verifier.release([99])
        return history[-count:]

    def situations(self, prompt):
        """For each: its name, the history, the draft that followed, and the head's logits at each depth."""
        while not (tokens := self.verify(1, prompt, quota=40).tokens):
            pass
        history = prompt + tokens
        self.draft(1, history, quota=37)
        yield "a prompt in chunks", *(seen := self._seen(1, history))

        wrong = [(self._greedy(history, 1)[0] + 1) % 256, *seen[1][1:]]
        history = history + self.verify(1, history, draft=wrong).tokens
        yield "a rejection", *self._seen(1, history)

        history = history + (accepted := self.verify(1, history, draft=self._greedy(history, 3)).tokens)
        assert len(accepted) == 4
        yield "an accepted draft", *self._seen(1, history)

        if self.verifier.runner.engine.capacity.forks:
            right = self._greedy(history, 2)
            forked = self.verify(
                1, history, draft=[right[0], (right[1] + 1) % 256], forks=[Fork(1, right[1])]
            )
            assert len(forked.tokens) == 3
            yield "a fork", *self._seen(1, history := history + forked.tokens)

        for name, sequence in (("a hit in the prefix cache", 2), ("a hit in only the verifier's", 3)):
            self.drafter.runner.prefix_cache &= sequence == 2
            outcome = self.verify(sequence, asked := prompt[:-5] + [sequence] * 9)
            assert outcome.cached >= 96
            yield name, *self._seen(sequence, asked + outcome.tokens)
