"""The controller, its links and the gateway's lanes, when their own code fails or their peers change."""

import asyncio
from dataclasses import replace
from functools import partial

import pytest

from deployments.controller import Controller, StageHandle
from deployments.lanes import Generation, Lane, Lanes
from deployments.link import follow
from deployments.stage_server import StageServer
from monitoring.metrics import GatewayMetrics
from policies.state.lane import Options
from protocol.messages import Request, Sampling
from tests.policies.test_scheduler import plain
from tests.support.stack import handle_of
from tests.support.toys import toy_stages


@pytest.fixture
def verifiers():
    """A function that starts a verifier with a given context length. Its `locate` finds the newest."""
    started = []

    def start(context=512):
        started.append(StageServer(lambda: toy_stages(context=context)[1], "127.0.0.1", "node"))
        return started[-1]

    async def locate():
        return started[-1].address

    start.locate = locate
    yield start
    for server in started:
        server.close()


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


def controller_of(verifiers):
    handles = {
        "verify": StageHandle("toy", None, verifiers.locate),
        "draft": StageHandle("toy", None, asyncio.Future),
    }
    return Controller(0, "autoregressive", Options(), handles, "127.0.0.1")


def lanes_of(controllers):
    async def locate():
        return controllers[-1].address

    return Lanes([Lane(locate, None)], GatewayMetrics(), 30)


def test_a_scheduler_that_fails_on_a_reply_is_replaced_and_the_stream_goes_on(verifiers):
    async def main():
        first = controller_of(verifiers)
        controllers = [first]
        outputs = []
        replied = first.scheduler.replied

        def fail_after_the_first_output(*arguments):
            if outputs:
                raise ZeroDivisionError
            return replied(*arguments)

        first.scheduler.replied = fail_after_the_first_output
        lanes_of(controllers).submit(
            Generation(Request(0, [1], 400, Sampling(prompt_length=1)), outputs.append)
        )
        with pytest.raises(RuntimeError, match="The scheduler failed"):
            await until(first.check_health)
        controllers.append(controller_of(verifiers))
        await until(lambda: outputs[-1].finish)
        return [token for output in outputs for token in output.tokens]

    verifiers()
    assert asyncio.run(main()) == plain([1], 400)


@pytest.mark.parametrize("failing", ["open", "close"])
def test_a_link_comes_back_after_its_handler_raises(verifiers, failing):
    events = []

    def handle(event, link=None, about=None):
        events.append(event)
        if event == failing:
            raise RuntimeError("once more")
        if link:
            link.close()

    async def main():
        task = asyncio.create_task(
            follow(verifiers.locate, partial(handle, "open"), lambda *_: None, partial(handle, "close"))
        )
        await until(lambda: len(events) >= 4)
        task.cancel()

    verifiers()
    asyncio.run(main())
    assert events[:4] == ["open", "close"] * 2


def test_the_gateway_follows_a_verifier_that_returns_with_a_larger_context(verifiers):
    async def main():
        lanes = lanes_of([controller_of(verifiers)])
        await until(lambda: lanes.context == 100)
        verifiers(300)
        small.close()
        await until(lambda: lanes.context != 100)
        return lanes.context

    small = verifiers(100)
    assert asyncio.run(main()) == 300


@pytest.mark.parametrize(("draft_gpu", "take_turns"), [("GPU-1", True), ("GPU-2", False), ("", False)])
def test_stages_on_the_same_gpu_take_turns(draft_gpu, take_turns):
    servers, handles = [], {}
    for name, stage, gpu in zip(("draft", "verify"), toy_stages(), (draft_gpu, "GPU-1"), strict=True):
        servers.append(StageServer(lambda stage=stage: stage, "127.0.0.1", "node"))
        address = servers[-1].address
        handles[name] = handle_of(name, replace(address, about=replace(address.about, gpu=gpu)))

    async def main():
        controller = Controller(0, "adaptive", Options(), handles, "127.0.0.1")
        await until(lambda: all(stage.up for stage in controller.scheduler.stages.values()))
        controller.scheduler.arrive(Request(0, [1], 50, Sampling(prompt_length=1)), 0.0)
        controller.scheduler.step(0.0)
        controller.close()
        return controller.scheduler.state.in_turns

    try:
        assert asyncio.run(main()) == take_turns
    finally:
        for server in servers:
            server.close()
