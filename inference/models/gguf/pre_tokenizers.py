"""How text is cut into words before byte-level BPE. A GGUF file gives only the rule's name."""

from typing import NamedTuple

from inference.models.errors import ModelError


class PreTokenizer(NamedTuple):
    patterns: tuple[str, ...]  # each pattern splits the pieces that the previous one left
    whole_words: bool = False  # whether a word that is a token is taken whole, regardless of the merges
    adds_bos: bool = False  # the default, for a file that does not say


_GPT2_WORDS = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)"
_DIGIT, _DIGITS = r"\p{N}", r"\p{N}+"
_DEEPSEEK_IDEOGRAPHS = r"[\x{800}-\x{9fa5}\x{ac00}-\x{d7ff}]+"
_DEEPSEEK_LETTERS = r"\s?[\p{Lu}\p{Ll}\p{Lt}&&[^\x{10d0}-\x{10ff}]]+"  # cased letters, except Georgian
_DEEPSEEK_MARKS = r"\s?[!-/:-~\x{ff01}-\x{ff0f}\x{ff1a}-\x{ff5e}\x{2018}-\x{201f}\x{3001}-\x{3002}]+"

# These are the pre-tokenizers that transformers' table lacks. A key lists all the names of one.
_PATTERNS = {
    "default": (r"[\p{P}$+<=>^~|]+", _GPT2_WORDS, _DIGITS, "[0-9]{3}"),
    "gpt-2 phi-2 mpt olmo jais trillion granite-docling gigachat mellum a.x-4.0": (_GPT2_WORDS,),
    "smollm starcoder refact command-r codeshell exaone minerva-7b": (_DIGIT, _GPT2_WORDS),
    "deepseek-coder": (r"[\r\n]", r"\s?\p{L}+", r"\s?\p{P}+", _DEEPSEEK_IDEOGRAPHS, _DIGIT),
    "deepseek-llm": (r"[\r\n]", _DEEPSEEK_LETTERS, _DEEPSEEK_MARKS, r"\s+\z", _DEEPSEEK_IDEOGRAPHS, _DIGITS),
}
_LIKE_LLAMA_3 = ("llama3", "llama-v3", "llama-bpe", "falcon3", "pixtral", "midm-2.0", "tekken")


def pre_tokenizer_named(name: str, model: str) -> PreTokenizer:
    """Returns the rules for a value of `tokenizer.ggml.pre`. `model` is used in the error message."""
    from transformers.integrations.gguf.gguf_tokenizer_mapping import GGUF_PRE_TOKENIZER_SPLITS

    if pattern := GGUF_PRE_TOKENIZER_SPLITS.get(name):
        return PreTokenizer((pattern,), whole_words=name in _LIKE_LLAMA_3, adds_bos=name in _LIKE_LLAMA_3)
    for names, patterns in _PATTERNS.items():
        if name in names.split():
            return PreTokenizer(patterns)
    raise ModelError(
        f"{model} uses the pre-tokenizer {name!r}, which Tandem does not know, so its prompts would be "
        "cut wrongly. Use the model's safetensors release."
    )
