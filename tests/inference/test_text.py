import pytest
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from inference.text import Detokenizer, StopFilter, token_bytes
from tests.support.models import EOS, byte_tokenizer

BYTES = byte_tokenizer()
PIECES = ["▁red", "▁fox", "▁", "es", "<0xE2>", "<0x82>", "<0xAC>", "</s>"]
_backend = Tokenizer(models.WordLevel({piece: index for index, piece in enumerate(PIECES)}))
_backend.decoder = decoders.Sequence(
    [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1)]
)
WORDS = PreTrainedTokenizerFast(tokenizer_object=_backend, eos_token="</s>")


def streamed(tokenizer, tokens, before=()):
    detokenizer = Detokenizer(tokenizer, before)
    return [*map(detokenizer.add, tokens), detokenizer.flush()]


def test_a_character_split_over_tokens():
    assert streamed(BYTES, [0xE2, 0x82, 0xAC]) == streamed(WORDS, [4, 5, 6]) == ["", "", "€", ""]
    assert token_bytes(BYTES, 0xE2) == token_bytes(WORDS, 4) == b"\xe2"


@pytest.mark.parametrize("run", [[EOS], [263], [0xFF], [0xE2], list("\ufffd".encode())], ids=str)
def test_a_long_run_of_tokens_with_no_clean_text_streams_and_takes_linear_work(run):
    detokenizer, tokens, decoded = Detokenizer(BYTES), run * 1000, []
    decode = detokenizer._decode
    detokenizer._decode = lambda tokens: decoded.append(len(tokens)) or decode(tokens)
    early, rest = "".join(map(detokenizer.add, tokens)), detokenizer.flush()
    assert early + rest == BYTES.backend_tokenizer.decode(tokens) and len(rest) < 10
    assert max(decoded, default=0) < 20


@given(st.lists(st.lists(st.integers(0, len(PIECES) - 1), max_size=12), max_size=6), st.booleans())
def test_tokens_that_come_together_give_the_text_that_they_would_singly(batches, as_bytes):
    tokenizer = BYTES if as_bytes else WORDS
    batches = [
        [(*b"a \xff\xc3\xe2\x82\xac", EOS)[token] if as_bytes else token for token in batch]
        for batch in batches
    ]
    detokenizer = Detokenizer(tokenizer)
    together = "".join([*map(detokenizer.extend, batches), detokenizer.flush()])
    singly = "".join(streamed(tokenizer, [token for batch in batches for token in batch]))
    assert together == singly


def test_spaces_between_tokens():
    assert "".join(streamed(WORDS, [0, 1])) == "red fox"
    assert "".join(streamed(WORDS, [1], before=[0])) == " fox"


@given(st.binary(max_size=30) | st.text(max_size=15).map(str.encode))
def test_any_bytes_stream_to_what_the_tokenizer_decodes(raw):
    assert "".join(streamed(BYTES, list(raw))) == BYTES.decode(list(raw))


@given(st.lists(st.sampled_from([[0], [1], [2], [3], [7], [4, 5, 6]]), max_size=12))
def test_any_pieces_stream_to_what_the_tokenizer_decodes(groups):
    tokens = [token for group in groups for token in group]
    assert "".join(streamed(WORDS, tokens)) == _backend.decode([token for token in tokens if token != 7])


@given(
    st.lists(st.text("ab;", max_size=4), max_size=8),
    st.lists(st.text("ab;", min_size=1, max_size=4), max_size=3),
)
def test_stops_do_not_depend_on_how_the_text_was_split(parts, stops):
    whole, stop_filter, shown = "".join(parts), StopFilter(stops), ""
    for part in parts:
        shown += "" if stop_filter.stopped else stop_filter.add(part)
    ends = (
        (end, len(stop))
        for end in range(len(whole) + 1)
        for stop in sorted(stops, key=len)[::-1]
        if whole[:end].endswith(stop)
    )
    end, size = next(ends, (len(whole), 0))
    assert (shown + stop_filter.flush(), stop_filter.stopped) == (whole[: end - size], size > 0)
