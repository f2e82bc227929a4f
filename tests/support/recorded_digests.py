"""The models whose digests are recorded in digests.json, and the comparison with that record.

As a program, it records the digests anew. That is right only after a change that is meant to alter the bits.
"""

import json
import os
import pickle
import subprocess
import zlib
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import torch

from inference.pair import check_pair
from inference.spec import StageSpec
from tests.inference.test_engines import CONFIGS
from tests.inference.test_families import VARIANTS, quantised
from tests.support.digests import digests, noise
from tests.support.families import FAMILIES, family_model
from tests.support.models import random_model, save
from tests.support.shared import ROOT

_RECORD = Path(__file__).with_name("digests.json")
_LLAMAS = ("llama, odd sizes", "llama3", "mistral, window", "qwen2, yarn", "qwen3, tied")


def _reproducibly(build, *arguments, **fields):
    """Calls a function that builds a model, with noise in place of torch's, whose bits depend on the CPU."""
    draws = Counter()

    def fill(tensor, mean=0.0, std=1.0, generator=None):
        # Each kind of draw is counted by itself, so that transformers' own draws do not shift the others.
        kind = (*tensor.shape, mean, std)
        draws[kind] += 1
        seed = zlib.crc32(repr((kind, draws[kind])).encode())
        return tensor.copy_(torch.from_numpy(noise(*tensor.shape, seed=seed) * std + mean))

    with patch.object(torch.Tensor, "normal_", fill):
        return build(*arguments, **fields)


def _spec(model, **fields):
    spec = StageSpec(str(model), device="cpu", kv_memory_mb=32, **fields)
    return check_pair(StageSpec("lookup"), spec).verify


def _saved(name, folder):
    """Saves one of FAMILIES, at its odd sizes if it has any, or one of CONFIGS."""
    if name in FAMILIES:
        return save(_reproducibly(family_model, name, **VARIANTS.get(name, {})), folder / name)
    kind, fields = CONFIGS[name]
    model = _reproducibly(random_model, kind, **fields | {"max_position_embeddings": 1024})
    return save(model, folder / name)


def _each(names, **fields):
    return lambda folder: {name: _spec(_saved(name, folder), **fields) for name in names}


def _rounded(folder):
    wide = save(_reproducibly(random_model, hidden_size=256, intermediate_size=256), folder / "wide")
    # The keys of this model end in the middle of a panel of 32 columns, and its values have another type.
    narrow = save(_reproducibly(random_model, head_dim=16, num_key_value_heads=1), folder / "narrow")
    return _each(FAMILIES, dtype="int4")(folder) | {
        "llama, K types": _spec(wide, dtype="int4"),
        "llama, narrow": _spec(narrow, dtype="int4"),
        "llama, int8": _spec(wide, dtype="int8"),
    }


def _files(folder):
    specs = {}
    for name in ("gemma4, experts", "qwen3_5_moe"):
        (folder / name).mkdir()
        specs[name] = _spec(_reproducibly(quantised, name, folder / name)[0])
    return specs


# Each group is a function that saves its models in a folder, and returns their specs by name. A group has one
# type of weights and one of KV, so it needs only one compilation of the interpreter.
_SOME = ("qwen3, tied", "gemma4, shared KV, layer inputs", "qwen3_5_moe")
GROUPS = {
    "row kernels": lambda folder: {},
    "float32": _each((*FAMILIES, *_LLAMAS)),
    "float16": _each(_SOME, dtype="float16"),
    "bfloat16 with 8-bit KV": _each(_SOME, dtype="bfloat16", kv_dtype="int8"),
    "rounded": _rounded,
    "rounded with 8-bit KV": _each(_SOME, dtype="int4", kv_dtype="int8"),
    "GGUF": _files,
}


def specs_of(group, folder):
    return GROUPS[group](folder)


def digests_from(command, group, folder, variables=None):
    """Returns a group's digests from another process, which runs digests.py with these extra variables."""
    specs = pickle.dumps(specs_of(group, folder))
    environment = os.environ | (variables or {})
    return pickle.loads(subprocess.check_output(command, input=specs, cwd=ROOT, env=environment))


def assert_recorded(group, found, instruction_sets):
    """Checks that the digests are the recorded ones, and that quantised weights ran on each of these sets."""
    is_quantised = group.startswith(("rounded", "GGUF"))
    ways = [instruction_set.name for instruction_set in instruction_sets] if is_quantised else ["floats"]
    recorded = json.loads(_RECORD.read_text())[group]
    assert found.keys() == recorded.keys()
    wrong = [f"{name} ({way})" for name in recorded for way in ways if found[name].get(way) != recorded[name]]
    assert not wrong, f"These digests are not the recorded ones: {'; '.join(wrong)}"


def _record():
    record = {}
    for group in GROUPS:
        with TemporaryDirectory() as folder:
            found = digests(specs_of(group, Path(folder)))
        assert all(len(set(ways.values())) == 1 for ways in found.values()), "the instruction sets disagree"
        record[group] = {name: ways.popitem()[1] for name, ways in found.items()}
    _RECORD.write_text(json.dumps(record, indent=2) + "\n")


if __name__ == "__main__":
    _record()
