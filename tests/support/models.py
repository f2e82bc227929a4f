"""Small random models, saved as transformers saves real ones."""

from types import SimpleNamespace

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from inference.text import BYTES

BOS, EOS, POISON, WIDTH = 256, 257, 258, 264
TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}"
    "{% if add_generation_prompt %}[assistant]{% endif %}"
)


def byte_tokenizer(extra=("<poison>", "ok<E", "ND>", "x;y")):
    """Returns a tokenizer in which each byte's token id is the byte's value."""
    pieces = [*sorted(BYTES, key=BYTES.get), "<s>", "</s>", *extra]
    tokenizer = Tokenizer(models.BPE({piece: index for index, piece in enumerate(pieces)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", BOS)])
    tokenizer.add_special_tokens([piece for piece in extra if piece == "<poison>"])
    return PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, bos_token="<s>", eos_token="</s>", chat_template=TEMPLATE
    )


def random_model(kind="llama", **fields):
    fields = {
        "vocab_size": WIDTH, "hidden_size": 64, "intermediate_size": 100, "num_hidden_layers": 2,
        "num_attention_heads": 4, "num_key_value_heads": 2, "max_position_embeddings": 8192,
        "bos_token_id": BOS, "eos_token_id": EOS, "pad_token_id": None, "tie_word_embeddings": False,
    } | fields  # fmt: skip
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **fields)).eval()
    for name, parameter in model.named_parameters():  # transformers starts biases at 0 and norms at 1
        parameter.data.normal_(float("norm" in name), 1.0 if "embed" in name else 0.15)
    return model


def save(model, folder, tokenizer=None):
    model.save_pretrained(folder)
    (tokenizer or byte_tokenizer()).save_pretrained(folder)
    return str(folder)


def tiny_pair(root, model=None):
    """Saves a verifier, a draft that resembles it, and a `fragile` verifier that gives NaN after POISON."""
    model = model or random_model(head_dim=32)
    model.lm_head.weight.data[POISON] = 0
    model.lm_head.weight.data *= 3
    verify = save(model, root / "verify")
    model.model.embed_tokens.weight.data[POISON] = torch.nan
    model.lm_head.weight.data[POISON] = model.lm_head.weight.data[:2].mean(0)  # a mean is never the best
    fragile = save(model, root / "fragile")
    model.model.embed_tokens.weight.data[POISON] = 0
    for parameter in model.parameters():
        parameter.data += 0.03 * parameter.data.std() * torch.randn_like(parameter)
    return SimpleNamespace(verify=verify, fragile=fragile, draft=save(model, root / "draft"))


def reference(folder):
    """Loads a folder in transformers, in float32."""
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()


@torch.no_grad()
def logits_of(model, tokens):
    return model(torch.tensor([tokens])).logits[0].float().numpy()


def assert_greedy(model, prompt, output, tie=2e-3):
    """Asserts that each token is transformers' greedy choice, or is within `tie` of that choice's logit."""
    logits = logits_of(model, prompt + output)[len(prompt) - 1 : -1]
    assert len(output) > 0
    assert (logits.max(1) - logits[range(len(output)), output]).max() <= tie
