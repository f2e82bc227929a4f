"""Random checkpoints in the quantised formats that vLLM reads.

Each method's function takes a matrix, [output, input]. It returns the checkpoint's tensors for that matrix,
and the values that they decode to.
"""

import json

import torch
from safetensors.torch import save_file

from tests.support.models import save

GROUP = 128
_AWQ_ORDER = [0, 2, 4, 6, 1, 3, 5, 7]


def _nibbles(codes, order=range(8)):
    """Packs each eight 4-bit codes along the last dimension into one word."""
    words = (codes.long().unflatten(-1, (-1, 8))[..., list(order)] << torch.arange(0, 32, 4)).sum(-1)
    return words.to(torch.int32)


def _four_bits(weight):
    groups = weight.unflatten(1, (-1, GROUP))
    scales = (groups.abs().amax(2, keepdim=True) / 7).bfloat16().float()
    codes = (groups / scales).round().clamp(-8, 7)
    return codes.flatten(1) + 8, scales[..., 0].T.contiguous(), (codes * scales).flatten(1)


def _gptq(weight):
    codes, scales, values = _four_bits(weight)
    zeros, groups = _nibbles(torch.full(scales.shape, 8 - 1)), torch.arange(weight.shape[1]).int() // GROUP
    return {
        "qweight": _nibbles(codes).T,
        "qzeros": zeros,
        "scales": scales.bfloat16(),
        "g_idx": groups,
    }, values


def _awq(weight):
    codes, scales, values = _four_bits(weight)
    zeros = _nibbles(torch.full(scales.shape, 8))
    return {"qweight": _nibbles(codes.T, _AWQ_ORDER), "qzeros": zeros, "scales": scales.bfloat16()}, values


def _int8(weight):
    scales = (weight.abs().amax(1, keepdim=True) / 127).bfloat16()
    codes = (weight / scales).round().clamp(-127, 127)
    return {"weight": codes.to(torch.int8), "weight_scale": scales}, codes * scales


_EIGHT_BITS = {"num_bits": 8, "type": "int", "symmetric": True}
_BY_CHANNEL = {
    "targets": ["Linear"],
    "weights": _EIGHT_BITS | {"strategy": "channel", "dynamic": False},
    "input_activations": _EIGHT_BITS | {"strategy": "token", "dynamic": True},
}
METHODS = {
    "gptq": (_gptq, {"bits": 4, "group_size": GROUP, "sym": True, "desc_act": False}),
    "awq": (_awq, {"bits": 4, "group_size": GROUP, "zero_point": True, "version": "gemm"}),
    "compressed-tensors": (
        _int8,
        {"format": "int-quantized", "ignore": ["lm_head"], "config_groups": {"all": _BY_CHANNEL}},
    ),
}


def save_quantised(model, method, folder):
    """Saves a quantised checkpoint, and sets the model's weights to the values that it decodes to."""
    quantise, settings = METHODS[method]
    tensors = {}
    save(model, folder)
    for name, tensor in model.state_dict().items():
        if name.endswith("_proj.weight"):
            parts, values = quantise(tensor)
            tensors |= {name.removesuffix("weight") + part: data.contiguous() for part, data in parts.items()}
        else:
            values = tensors[name] = tensor.bfloat16()
        tensor.copy_(values)
    save_file(tensors, folder / "model.safetensors")
    file = folder / "config.json"
    config = json.loads(file.read_text())
    file.write_text(
        json.dumps(config | {"dtype": "bfloat16", "quantization_config": {"quant_method": method} | settings})
    )
    return str(folder)
