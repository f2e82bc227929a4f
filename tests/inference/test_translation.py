"""A draft model with another tokenizer than the verifier's."""

import json
import random
import sys
from functools import cache

import pytest
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast

from inference.drafter.aligned_text import AlignedText
from inference.drafter.vocabularies import END_OF_TURN, Vocabularies
from inference.loading import load_drafter, load_verifier
from inference.models.sources.resolve import DEFAULT_MODEL, small_files
from inference.models.tokenizer import load_tokenizer
from inference.models.translation import describe_translation
from inference.pair import check_pair
from inference.sampler.grammar import read_vocabulary
from inference.sampler.stage_grammars import with_grammars
from inference.spec import StageSpec
from tests.support.families import family_model
from tests.support.joined import COMMAND, assert_drafts_for_us
from tests.support.models import byte_tokenizer, random_model, save
from tests.support.shared import ROOT
from tests.support.toys import Rig

PIECES = [
    " the", " there", "The", "ing", " ", "  ", "    ", "\n", "\n\n", "\r\n", "\t", "):", "(",
    "def", " return", "'s", "1", "2024", "3.14", "...", "é", "Привет", " мир",
    "你好", "世界", "こんにちは", "مرحبا", "नमस्ते", "🙂", "👩‍💻",
]  # fmt: skip
CORPUS = [*(ROOT / "protocol").glob("*.py"), ROOT / "LICENSE"]
LLAMA_3_TEMPLATE = (
    "<s>{% for m in messages %}<|start|>{{ m.role }}<|stop|>\n\n{{ m.content }}</s>{% endfor %}"
    "<|start|>assistant<|stop|>{{ '\n\n' }}"
)
MISTRAL_TEMPLATE = (
    "<s>{% for m in messages %}{% if m.role == 'system' %}{{ raise_exception('no') }}"
    "{% elif m.role == 'user' %}[INST]{{ m.content }}[/INST]"
    "{% else %}{{ m.content }}</s>{% endif %}{% endfor %}"
)


def trained(size, template, sentencepiece=False):
    """Trains a small BPE tokenizer, which spells bytes as GPT-2 does or as SentencePiece does."""
    special = ["<s>", "</s>", "<|start|>", "<|stop|>", "[INST]", "[/INST]"]
    texts = [file.read_text() for file in sorted(CORPUS)] + PIECES * 50
    if sentencepiece:
        tokenizer = Tokenizer(models.BPE(byte_fallback=True))
        tokenizer.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
        tokenizer.decoder = decoders.Sequence(
            [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
        )
        texts = [word for text in texts for word in text.split(" ") if "🙂" not in word]
        tokenizer.train_from_iterator(texts, trainers.BpeTrainer(vocab_size=size, special_tokens=special))
        content = json.loads(tokenizer.to_str())
        vocabulary = content["model"]["vocab"]
        vocabulary |= {f"<0x{byte:02X}>": len(vocabulary) + byte for byte in range(256)}
        tokenizer = Tokenizer.from_str(json.dumps(content))
    else:
        tokenizer = Tokenizer(models.BPE())
        tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        tokenizer.decoder = decoders.ByteLevel()
        alphabet = pre_tokenizers.ByteLevel.alphabet()
        trainer = trainers.BpeTrainer(vocab_size=size, special_tokens=special, initial_alphabet=alphabet)
        tokenizer.train_from_iterator(texts, trainer)
    return PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, bos_token="<s>", eos_token="</s>", chat_template=template
    )


@cache
def tokenizer_named(name):
    makers = {
        "SmolLM2": lambda: load_tokenizer(DEFAULT_MODEL, small_files(DEFAULT_MODEL)),
        "bytes": byte_tokenizer,
        "small BPE": lambda: trained(900, LLAMA_3_TEMPLATE),
        "SentencePiece": lambda: trained(700, MISTRAL_TEMPLATE, sentencepiece=True),
    }
    return makers[name]()


def vocabularies_of(verifier, draft):
    def read(tokenizer):
        return read_vocabulary(tokenizer.backend_tokenizer.to_str, len(tokenizer), [tokenizer.eos_token_id])

    ends = (draft.eos_token_id,), (verifier.eos_token_id,)
    translation = describe_translation(draft, len(draft), ends[0], verifier, 8192, ends[1])
    return Vocabularies(read(verifier), read(draft), translation)


NAMES = ("SmolLM2", "bytes", "small BPE", "SentencePiece")
each_pair = pytest.mark.parametrize(
    ("verifier", "draft"), [(first, second) for first in NAMES for second in NAMES if first != second]
)


def assert_stays_aligned(verifier, draft):
    """Changes a history at random, with guesses in between. The draft's tokens must always spell its text."""
    rng = random.Random(0)
    vocabularies = vocabularies_of(verifier, draft)
    spellings = vocabularies.spellings
    guessable = [token for token, spelling in enumerate(spellings) if spelling]

    def random_tokens():
        return vocabularies.next_tokens(None, "".join(rng.choices(PIECES, k=rng.randint(1, 4))).encode())

    def random_guess(tokens):
        return dict.fromkeys(rng.sample(tokens, min(len(tokens), 3)), 0.25)

    for _ in range(30):
        history = list(random_tokens())
        opening = len(history)
        text = AlignedText(vocabularies, list(history))
        frame = len(vocabularies.translation.text_start)
        for _ in range(25):
            before = list(text.tokens)
            text.unchanged = len(before)
            kept = rng.randint(max(opening, len(history) - 3), len(history))
            # A cut within the new tokens leaves the text in the middle of a character.
            new = random_tokens()[: rng.randint(0, 6)]
            weights = text.next_token_weights()
            if weights and rng.random() < 0.5:
                kept, new = len(history), [max(weights, key=weights.get)]
            if vocabularies.translation.end_token in new:
                break
            history[kept:] = new
            text.follow(kept, new)
            while text.needs_a_guess() and rng.random() < 0.8:
                if ending := text.open_ending():
                    longer = [token for token in guessable[::7] if spellings[token].startswith(ending)]
                    text.guess_ending(random_guess(longer))
                else:
                    assert text.guess_next(random_guess(guessable))
            known = vocabularies.verifier_text(history)
            spelled = b"".join(spellings[token] for token in text.tokens[frame:])
            assert spelled.startswith(known)
            assert text.tokens[: text.unchanged] == before[: text.unchanged]
            assert all(0 <= token < len(verifier) and weight > 0 for token, weight in weights.items())


@each_pair
def test_the_drafts_tokens_spell_the_history_through_any_changes(verifier, draft):
    assert_stays_aligned(tokenizer_named(verifier), tokenizer_named(draft))


def share_predicted(verifier, draft, sample):
    """Returns the share of the verifier's tokens that a draft model which knows the whole text predicts."""
    vocabularies = vocabularies_of(verifier, draft)
    content = sample.encode()
    expected = vocabularies.next_tokens(None, content)
    own, ends = vocabularies.draft_tokens(content)
    starting_at = dict(zip([0, *ends], [*own, draft.eos_token_id], strict=True))

    def knowing_guess(tokens):
        start = len(b"".join(vocabularies.spellings[token] for token in tokens))
        token = starting_at.get(start) or vocabularies.draft_tokens(content[start : start + 40] or b" ")[0][0]
        return {token: 1.0}

    text = AlignedText(vocabularies, expected[:3])
    right = 0
    for position in range(3, len(expected)):
        while text.needs_a_guess():
            ending = text.open_ending()
            healed = knowing_guess(text.tokens[:-1])
            is_longer = ending and vocabularies.spellings[next(iter(healed))].startswith(ending)
            if not (ending and text.guess_ending(healed if is_longer else {})):
                text.guess_next(knowing_guess(text.tokens))
        weights = text.next_token_weights()
        right += max(weights, key=weights.get, default=None) == expected[position]
        text.follow(position, [expected[position]])
    return right / (len(expected) - 3)


SAMPLES = {
    "code": (ROOT / "protocol/lease.py").read_text(),
    "scripts": "".join(random.Random(1).choices(PIECES, k=300)),
}


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(("verifier", "draft"), [("small BPE", "SmolLM2"), ("SmolLM2", "SentencePiece")])
def test_a_draft_that_knows_the_text_predicts_the_verifiers_tokens(verifier, draft, sample):
    # A long token is missed if its beginning is cut into several tokens, as it then seems to have ended.
    # The draft stops at such beginnings if its own pieces are short, or if the script is foreign to it.
    floor = 0.97 if (draft, sample) == ("SmolLM2", "code") else 0.7
    assert share_predicted(tokenizer_named(verifier), tokenizer_named(draft), SAMPLES[sample]) > floor


CHAT = [
    {"role": "system", "content": "Be brief."},
    {"role": "user", "content": "Hi 你好"},
    {"role": "assistant", "content": "Hello."},
    {"role": "user", "content": "Why?"},
]


def prompt_of(tokenizer, chat, **options):
    return tokenizer.apply_chat_template(chat, add_generation_prompt=True, **options)["input_ids"]


@pytest.mark.parametrize("chat", [CHAT, CHAT[1:], CHAT[1:2]], ids=["system", "turns", "one"])
@pytest.mark.parametrize(("verifier", "draft"), [("small BPE", "SmolLM2"), ("SmolLM2", "small BPE")])
def test_the_draft_sees_the_conversation_in_its_own_template(verifier, draft, chat):
    verifier, draft = tokenizer_named(verifier), tokenizer_named(draft)
    text = AlignedText(vocabularies_of(verifier, draft), prompt_of(verifier, chat))
    assert draft.decode(text.tokens) == draft.decode(prompt_of(draft, chat))


def test_the_drafts_end_of_turn_becomes_the_verifiers():
    verifier, draft = tokenizer_named("small BPE"), tokenizer_named("SmolLM2")
    vocabularies = vocabularies_of(verifier, draft)
    text = AlignedText(vocabularies, prompt_of(verifier, CHAT))
    assert (
        text.guess_next({draft.eos_token_id: 0.9}) and vocabularies.spellings[text.tokens[-1]] == END_OF_TURN
    )
    assert not text.needs_a_guess() and list(text.next_token_weights()) == [verifier.eos_token_id]


def test_the_work_of_a_round_does_not_grow_with_the_history(monkeypatch):
    verifier = tokenizer_named("small BPE")
    vocabularies = vocabularies_of(verifier, tokenizer_named("SmolLM2"))
    history = verifier.encode(SAMPLES["code"] * 20)
    text = AlignedText(vocabularies, history[:-200])
    sizes, draft_tokens = [], vocabularies.draft_tokens
    monkeypatch.setattr(
        vocabularies, "draft_tokens", lambda part, *rest: sizes.append(len(part)) or draft_tokens(part, *rest)
    )
    for position in range(len(history) - 200, len(history)):
        text.follow(position, [history[position]])
    assert len(sizes) == 200 and max(sizes) < 100


def model_with(name, folder, model=random_model, **fields):
    tokenizer = tokenizer_named(name)
    ids = {"bos_token_id": tokenizer.bos_token_id, "eos_token_id": tokenizer.eos_token_id}
    return save(model(vocab_size=len(tokenizer), **ids, **fields), folder / name, tokenizer)


def stages(draft, verify, **draft_fields):
    pair = check_pair(StageSpec(draft, **draft_fields), StageSpec(verify))
    assert pair.draft.translation
    drafter = with_grammars(pair.draft, lambda: load_drafter(pair.draft))
    return drafter, with_grammars(pair.verify, lambda: load_verifier(pair.verify))


@pytest.mark.parametrize(
    "sampling",
    [{}, {"temperature": 0.9, "seed": 3, "frequency_penalty": 0.5}, {"grammar": "start: /[a-z ,]{60}/"}],
    ids=["greedy", "seeded", "grammar"],
)
@pytest.mark.parametrize("kind", ["attention", "recurrent", "a short context"])
def test_the_text_is_the_verifiers(kind, sampling, tmp_path):
    verify = model_with("small BPE", tmp_path)
    recurrent = {"model": lambda **fields: family_model("qwen3_5", **fields)} if kind == "recurrent" else {}
    draft = model_with("SentencePiece", tmp_path, **recurrent)
    drafter, verifier = stages(draft, verify, context=96 if kind == "a short context" else None)
    drafter.copy = False
    tokenizer = tokenizer_named("small BPE")
    prompts = [prompt_of(tokenizer, CHAT), tokenizer.encode(SAMPLES["scripts"]), [7]]
    options = sampling | {"ends": [tokenizer.eos_token_id] if "grammar" in sampling else []}
    rig = Rig(drafter, verifier, length=3)
    assert rig.generate(prompts, 90, **options) == Rig(None, verifier, "autoregressive").generate(
        prompts, 90, **options
    )
    drafted = {
        item.sequence
        for name, call, _ in rig.calls
        if name == "verify"
        for item in call.scheduled
        if item.draft
    }
    assert drafted >= {0, 1} and not drafter.rows and not drafter.runner.input_batch.samplings


@pytest.fixture(scope="module")
def respelled(tiny, tmp_path_factory):
    """The tiny verifier with its ids in reverse order: a foreign draft that always knows the answer."""
    from tests.support.models import reference

    model, folder = reference(tiny.verify), tmp_path_factory.mktemp("respelled")
    for matrix in (model.model.embed_tokens.weight, model.lm_head.weight):
        matrix.data[:256] = matrix.data[:256].flip(0)
    save(model, folder)
    content = json.loads((folder / "tokenizer.json").read_text())
    content["model"]["vocab"] = {
        piece: 255 - token if token < 256 else token for piece, token in content["model"]["vocab"].items()
    }
    (folder / "tokenizer.json").write_text(json.dumps(content))
    return str(folder)


@pytest.mark.parametrize("sampling", [{}, {"temperature": 0.3, "seed": 1}, {"temperature": 0.3}], ids=str)
def test_a_draft_that_agrees_is_accepted_under_each_kind_of_sampling(sampling, respelled, tiny):
    drafter, verifier = stages(respelled, tiny.verify)
    drafter.copy = False
    rig = Rig(drafter, verifier, "fixed-length", length=2)
    rig.generate([[256, *b"hello"]], 120, **sampling)
    assert rig.total("accepted") > 40


def test_a_guest_drafts_through_translation(respelled, tiny, tmp_path):
    assert_drafts_for_us([sys.executable, *COMMAND], respelled, tiny.verify, tmp_path)
