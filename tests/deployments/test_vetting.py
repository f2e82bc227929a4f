"""Whatever bytes a guest sends, they are refused or are safe for the scheduler and the verifier."""

import random

import msgspec
import pytest

from deployments.guests.validation import (
    ProtocolViolation,
    cost_of,
    parse,
    reply_bytes,
    vetted_pulse,
    vetted_reply,
)
from policies.costs.pass_cost import KNOTS
from policies.state.drafter import Backoff
from protocol.guests import Ready
from protocol.messages import Capacity, Heartbeat, StageReply
from tests.policies.test_fleet import at_home, drafter
from tests.policies.test_scheduler import plain

WIDTH = 12
FROM_A_STAGE = msgspec.msgpack.Decoder(StageReply | Heartbeat)
# Fmt: skip.
ODD = [
    -1,
    0,
    1,
    11,
    12,
    255,
    256,
    2**31,
    2**63,
    -(2**63),
    0.0,
    1e308,
    float("nan"),
    float("inf"),
    None,
    True,
    "x",
    b"",
    b"\xff" * 9,
    [],
    [[]],
    {},
]


def mutated(value, dice):
    """One part is replaced, dropped or repeated."""
    if not (isinstance(value, list) and value) or dice.random() < 0.05:
        return dice.choice(ODD)
    at, roll = dice.randrange(len(value)), dice.random()
    changed = (
        []
        if roll < 0.08
        else [value[at]] * dice.choice([2, 40])
        if roll < 0.16
        else [mutated(value[at], dice)]
    )
    return [*value[:at], *changed, *value[at + 1 :]]


def garbled(message, dice):
    body = msgspec.msgpack.encode(message)
    if dice.random() < 0.8:
        return msgspec.msgpack.encode(mutated(msgspec.msgpack.decode(body), dice))
    at = dice.randrange(len(body))
    return body[:at] + dice.randbytes(dice.randrange(3)) + body[at + dice.randrange(3) :]


@pytest.mark.parametrize("seed", range(4))
def test_honest_replies_pass_and_no_garbled_one_that_passes_changes_the_text(seed, monkeypatch):
    dice, rig, guest, counts = random.Random(seed), at_home(), drafter(), {"refused": 0, "passed": 0}
    honestly = guest.handle

    def handle(call):
        reply = honestly(call)
        assert len(msgspec.msgpack.encode(reply)) <= reply_bytes(call)
        chosen = vetted_reply(call, reply, WIDTH, 1.0)
        assert [each.tokens for each in chosen.outputs] == [each.tokens for each in reply.outputs]
        for _ in range(12):
            try:
                if isinstance(message := parse(FROM_A_STAGE, garbled(reply, dice)), StageReply):
                    chosen = vetted_reply(call, message, WIDTH, 1.0)
                    counts["passed"] += 1
            except ProtocolViolation:
                counts["refused"] += 1
        return chosen

    guest.handle = handle
    rig.join("guest", guest)
    monkeypatch.setattr(Backoff, "begin", lambda *_: None)  # so that it goes on being asked
    sampling, prompts = {"temperature": 1.0, "seed": 1} if seed % 2 else {}, [[1], [2], [3]][: 1 + seed]
    assert rig.generate(prompts, 300, **sampling) == [plain(prompt, 300, **sampling) for prompt in prompts]
    assert min(counts.values()) > 30


def test_garbled_facts_and_pulses_are_refused_or_finite():
    dice, ready = random.Random(0), Ready("toy", Capacity(8, 4, 32), [0.01] * len(KNOTS), (0.0, 0.0, 0.0), 1)
    decoder, passed = msgspec.msgpack.Decoder(Ready), 0
    for _ in range(2000):
        fields = msgspec.to_builtins(ready)
        name = dice.choice(list(fields))
        try:
            fields[name] = mutated(msgspec.json.decode(msgspec.json.encode(fields[name])), dice)
            cost = cost_of(parse(decoder, msgspec.msgpack.encode(fields)))
            assert 0 < cost.of(1, 1, 9, 9) < 1e9
            passed += isinstance(
                heartbeat := parse(FROM_A_STAGE, garbled(Heartbeat(1, 0.5), dice)), Heartbeat
            )
            assert not isinstance(heartbeat, Heartbeat) or 0 <= vetted_pulse(heartbeat).kv_used <= 1
        except ProtocolViolation:
            pass
    assert passed > 10


def test_nesting_without_end_is_only_malformed():
    with pytest.raises(ProtocolViolation):
        parse(FROM_A_STAGE, b"\x95\x04\x01\x00\xc0" + b"\x91" * 100_000)
