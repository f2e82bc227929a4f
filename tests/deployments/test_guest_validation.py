"""Whatever bytes a guest sends, they are refused or are safe for the scheduler and the verifier."""

import random

import msgspec
import pytest

from deployments.guests.validation import (
    ProtocolViolation,
    max_reply_bytes,
    parse,
    validate_heartbeat,
    validate_ready,
    validate_reply,
)
from policies.costs.pass_cost import KNOTS
from policies.state.drafter import Backoff
from protocol.guests import Ready
from protocol.messages import Capacity, Heartbeat, StageReply
from tests.policies.test_drafter_selection import at_home, drafter
from tests.policies.test_scheduler import plain

WIDTH = 12
STAGE_DECODER = msgspec.msgpack.Decoder(StageReply | Heartbeat)
ODD_VALUES = [
    -1, 0, 1, 11, 12, 255, 256, 2**31, 2**63, -(2**63),
    0.0, 1e308, float("nan"), float("inf"),
    None, True, "x", b"", b"\xff" * 9, [], [[]], {},
]  # fmt: skip


def mutated(value, rng):
    """Returns a copy of a decoded message in which one part is dropped, repeated or replaced."""
    if not (isinstance(value, list) and value) or rng.random() < 0.05:
        return rng.choice(ODD_VALUES)
    index = rng.randrange(len(value))
    roll = rng.random()
    if roll < 0.08:
        replacement = []
    elif roll < 0.16:
        replacement = [value[index]] * rng.choice([2, 40])
    else:
        replacement = [mutated(value[index], rng)]
    return [*value[:index], *replacement, *value[index + 1 :]]


def garbled(message, rng):
    """Encodes a message with a mutated value, or one time in five with a few damaged bytes."""
    body = msgspec.msgpack.encode(message)
    if rng.random() < 0.8:
        return msgspec.msgpack.encode(mutated(msgspec.msgpack.decode(body), rng))
    index = rng.randrange(len(body))
    return body[:index] + rng.randbytes(rng.randrange(3)) + body[index + rng.randrange(3) :]


@pytest.mark.parametrize("seed", range(4))
def test_honest_replies_pass_and_no_garbled_one_that_passes_changes_the_text(seed, monkeypatch):
    rng = random.Random(seed)
    rig = at_home()
    guest = drafter()
    counts = {"refused": 0, "passed": 0}
    handle_honestly = guest.handle

    def handle(call):
        """Answers with the last garbled reply that passes validation, or else with the honest one."""
        reply = handle_honestly(call)
        assert len(msgspec.msgpack.encode(reply)) <= max_reply_bytes(call)
        chosen = validate_reply(call, reply, WIDTH, 1.0)
        assert [output.tokens for output in chosen.outputs] == [output.tokens for output in reply.outputs]
        for _ in range(12):
            try:
                message = parse(STAGE_DECODER, garbled(reply, rng))
                if isinstance(message, StageReply):
                    chosen = validate_reply(call, message, WIDTH, 1.0)
                    counts["passed"] += 1
            except ProtocolViolation:
                counts["refused"] += 1
        return chosen

    guest.handle = handle
    rig.join("guest", guest)
    monkeypatch.setattr(Backoff, "begin", lambda *_: None)  # Without back-off, the guest keeps getting calls.
    sampling = {"temperature": 1.0, "seed": 1} if seed % 2 else {}
    prompts = [[1], [2], [3]][: 1 + seed]
    assert rig.generate(prompts, 300, **sampling) == [plain(prompt, 300, **sampling) for prompt in prompts]
    assert min(counts.values()) > 30


def test_garbled_ready_messages_and_heartbeats_are_refused_or_in_range():
    rng = random.Random(0)
    ready = Ready("toy", Capacity(8, 4, 32), [0.01] * len(KNOTS), (0.0, 0.0, 0.0), 1)
    decoder = msgspec.msgpack.Decoder(Ready)
    passed = 0
    for _ in range(2000):
        fields = msgspec.to_builtins(ready)
        name = rng.choice(list(fields))
        try:
            fields[name] = mutated(msgspec.json.decode(msgspec.json.encode(fields[name])), rng)
            cost = validate_ready(parse(decoder, msgspec.msgpack.encode(fields)))
            assert 0 < cost.of(1, 1, 9, 9) < 1e9
            message = parse(STAGE_DECODER, garbled(Heartbeat(1, 0.5), rng))
            if isinstance(message, Heartbeat):
                passed += 1
                assert 0 <= validate_heartbeat(message).kv_used <= 1
        except ProtocolViolation:
            pass
    assert passed > 10


def test_very_deep_nesting_is_refused_as_malformed():
    with pytest.raises(ProtocolViolation):
        parse(STAGE_DECODER, b"\x95\x04\x01\x00\xc0" + b"\x91" * 100_000)
