"""The tokenizer that a GGUF file describes, built to give llama.cpp's tokens."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from gguf import TokenType
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors

from inference.models.errors import ModelError
from inference.models.gguf.file import GgufFile
from inference.models.gguf.pre_tokenizers import pre_tokenizer_named
from inference.models.tokenizer import FROM_GGUF

_SPACE = "▁"  # as SentencePiece writes it
# A file marks one or two end tokens. llama.cpp knows the rest by their spelling.
_END_SPELLINGS = frozenset({
    "<|eot_id|>", "<|eom_id|>", "<|im_end|>", "<|end|>", "<|endoftext|>", "<|end_of_text|>", "</s>",
    "<|return|>", "<|call|>", "<|calls|>", "<|flush|>", "<end_of_turn>", "<end_of_utterance>", "<eos>",
    "<turn|>", "<|tool_response>", "<EOT>", "_<EOT>", "[EOT]", "[EOS]", "[e~[", "<｜end▁of▁sentence｜>",
})  # fmt: skip
# These tokens end a fill-in-the-middle answer. The spellings are used if the file does not name the token.
_MIDDLE_ENDS = {
    "fim_pad": ("<|fim_pad|>", "<fim-pad>", "<fim_pad>", "<PAD>", "[PAD]"),
    "fim_rep": ("<|fim_repo|>", "<|repo_name|>", "<fim-repo>", "<REPO>", "<reponame>"),
    "fim_sep": ("<|file_sep|>",),
}
# Older files mark these fill-in-the-middle markers as ordinary tokens, though they must be matched whole.
_MIDDLE_MARKERS = frozenset({
    "<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>", "<fim_prefix>", "<fim_suffix>", "<fim_middle>",
    "<fim-prefix>", "<fim-suffix>", "<fim-middle>", "<｜fim▁begin｜>", "<｜fim▁hole｜>", "<｜fim▁end｜>",
    "<PRE>", "<SUF>", "<MID>", "▁<PRE>", "▁<SUF>", "▁<MID>",
})  # fmt: skip
_SENTENCEPIECE_IDS = {"unknown": 0, "bos": 1, "eos": 2}  # the defaults, if the file gives none


class _BaseTokenizer(NamedTuple):
    """A tokenizer that has no added tokens or post-processor yet."""

    tokenizer: Tokenizer
    adds_bos: bool  # the default, for a file that does not say


class Vocabulary:
    """A file's tokens, and its other keys under `tokenizer.ggml`."""

    def __init__(self, file: GgufFile) -> None:
        self.file = file
        self.kind: str = file["tokenizer.ggml.model"]
        self.tokens: list[str] = file["tokenizer.ggml.tokens"]
        self.ids = {token: index for index, token in enumerate(self.tokens)}

    def get(self, key: str, default: Any = None) -> Any:
        return self.file.metadata.get(f"tokenizer.ggml.{key}", default)

    def named(self, role: str) -> str | None:
        """Returns the token that has a role, such as `bos`, or None if the file names none."""
        default = _SENTENCEPIECE_IDS.get(role) if self.kind == "llama" else None
        index = self.get(f"{role}_token_id", default)
        return self.tokens[index] if index is not None and 0 <= index < len(self.tokens) else None

    def of_type(self, *types: TokenType) -> set[str]:
        marked = zip(self.tokens, self.get("token_type", ()), strict=False)
        return {token for token, kind in marked if kind in types}

    def end_tokens(self) -> set[str]:
        ends = {self.named(role) for role in ("eos", "eot", "eom")} | _END_SPELLINGS
        for role, spellings in _MIDDLE_ENDS.items():
            token = self.named(role)
            ends |= {token} if token else set(spellings)
        if "<|tool_response>" in self.ids:  # this is Gemma 4, in which </s> is the HTML tag
            ends.discard("</s>")
        return self.ids.keys() & ends


def _byte_level(vocabulary: Vocabulary) -> _BaseTokenizer:
    """Builds a byte-level BPE tokenizer, like GPT-2's."""
    rules = pre_tokenizer_named(vocabulary.get("pre") or "default", vocabulary.file.name)
    merges = [tuple(merge.split(" ", 1)) for merge in vocabulary.file["tokenizer.ggml.merges"]]
    tokenizer = Tokenizer(models.BPE(vocabulary.ids, merges, ignore_merges=rules.whole_words))
    steps: list[Any] = [pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in rules.patterns]
    steps.append(pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False))
    # A byte that has no token is dropped, but its neighbours must not merge across it.
    if absent := sorted(set(pre_tokenizers.ByteLevel.alphabet()) - vocabulary.ids.keys()):
        any_absent = "".join(rf"\x{{{ord(byte):x}}}" for byte in absent)
        steps.append(pre_tokenizers.Split(Regex(f"[{any_absent}]"), "removed"))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(steps)
    tokenizer.decoder = decoders.ByteLevel()
    return _BaseTokenizer(tokenizer, rules.adds_bos)


def _sentencepiece(vocabulary: Vocabulary) -> _BaseTokenizer:
    """Builds a SentencePiece tokenizer.

    SentencePiece joins the neighbours that make the best-scored token. That is BPE, ranked by score.
    """
    from transformers.tokenization_utils_base import generate_merges

    scores = dict(zip(vocabulary.tokens, vocabulary.file["tokenizer.ggml.scores"], strict=True))
    merges = generate_merges(vocabulary.ids, scores)
    unknown = vocabulary.named("unknown")
    tokenizer = Tokenizer(models.BPE(vocabulary.ids, merges, unk_token=unknown, byte_fallback=True))
    normalise: list[Any] = [normalizers.Replace(" ", _SPACE)]
    decode: list[Any] = [decoders.Replace(_SPACE, " "), decoders.ByteFallback(), decoders.Fuse()]
    if vocabulary.get("add_space_prefix", True):
        normalise.append(normalizers.Prepend(_SPACE))
        decode.append(decoders.Strip(" ", left=1))
    tokenizer.normalizer = normalizers.Sequence(normalise)
    tokenizer.decoder = decoders.Sequence(decode)
    return _BaseTokenizer(tokenizer, adds_bos=True)


def _gemma4(vocabulary: Vocabulary) -> _BaseTokenizer:
    """Builds Gemma 4's tokenizer. It spells like SentencePiece, and splits a text only at line breaks."""
    merges = []
    for merge in vocabulary.file["tokenizer.ggml.merges"]:
        separator = merge.index(" ", 1)  # the left part may itself begin with a space
        merges.append((merge[:separator], merge[separator + 1 :]))
    tokenizer = Tokenizer(
        models.BPE(vocabulary.ids, merges, unk_token=vocabulary.named("unknown"), byte_fallback=True)
    )
    tokenizer.normalizer = normalizers.Replace(" ", _SPACE)
    tokenizer.pre_tokenizer = pre_tokenizers.Split(Regex(r"\n+"), "isolated")
    tokenizer.decoder = decoders.Sequence(
        [decoders.Replace(_SPACE, " "), decoders.ByteFallback(), decoders.Fuse()]
    )
    return _BaseTokenizer(tokenizer, adds_bos=True)


_BUILDERS = {"gpt2": _byte_level, "llama": _sentencepiece, "gemma4": _gemma4}


def _add_whole_tokens(tokenizer: Tokenizer, vocabulary: Vocabulary) -> None:
    """Adds the tokens that are matched before a text is split. Control tokens are also hidden in answers."""
    control = vocabulary.of_type(TokenType.CONTROL, TokenType.UNKNOWN) | vocabulary.end_tokens()
    control |= vocabulary.ids.keys() & _MIDDLE_MARKERS
    whole = sorted(control | vocabulary.of_type(TokenType.USER_DEFINED), key=vocabulary.ids.__getitem__)
    # Phi-3's tokens swallow the whitespace after them. No key says so, and llama.cpp also goes by the name.
    is_phi_3 = re.search("phi-?3", str(vocabulary.file.metadata.get("general.name")), re.IGNORECASE)
    stripping = {*whole} - {"<unk>", "<s>", "<|endoftext|>"} if is_phi_3 else ()
    tokenizer.add_tokens(
        [
            AddedToken(token, special=token in control, normalized=False, rstrip=token in stripping)
            for token in whole
        ]
    )


def _chat_template(file: GgufFile, added_bos: str | None) -> str | None:
    """Returns the file's chat template, with BOS put first if the file wants one and the template has none.

    A rendered chat is tokenised without adding special tokens, so the template must supply BOS itself.
    """
    template: str | None = file.metadata.get("tokenizer.chat_template")
    if template and added_bos and "bos_token" not in template and added_bos not in template:
        return "{{ bos_token }}" + template
    return template


def save_tokenizer(file: GgufFile, folder: Path) -> list[int]:
    """Writes the file's tokenizer as transformers does, and returns the ids that end an answer."""
    from transformers import TokenizersBackend

    vocabulary = Vocabulary(file)
    if vocabulary.kind not in _BUILDERS:
        raise ModelError(f"{file.name} has a tokenizer of the kind {vocabulary.kind!r}, which is not read.")
    tokenizer, adds_bos = _BUILDERS[vocabulary.kind](vocabulary)
    _add_whole_tokens(tokenizer, vocabulary)
    bos, eos = vocabulary.named("bos"), vocabulary.named("eos")
    added_bos = bos if vocabulary.get("add_bos_token", adds_bos) or vocabulary.kind == "gemma4" else None
    added_eos = eos if vocabulary.get("add_eos_token", False) else None
    # The template names these tokens by label, because ":" and "$" in a spelling would be read as syntax.
    around = {label: token for label, token in (("bos", added_bos), ("eos", added_eos)) if token}
    tokenizer.post_processor = processors.TemplateProcessing(
        [piece for piece in ("bos", "$A", "eos") if piece == "$A" or piece in around],
        special_tokens=[
            {"id": label, "ids": [vocabulary.ids[token]], "tokens": [token]}
            for label, token in around.items()
        ],
    )
    template = _chat_template(file, added_bos)
    wrapped = TokenizersBackend(
        tokenizer_object=tokenizer, bos_token=bos, eos_token=eos, chat_template=template
    )
    wrapped.save_pretrained(folder)
    (folder / FROM_GGUF).touch()
    return sorted(vocabulary.ids[token] for token in vocabulary.end_tokens())
