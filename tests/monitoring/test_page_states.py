"""The live page's key field, warnings, figures and small screen, in Chromium against a real cluster."""

import contextlib
import os
import re
import signal
import subprocess

import pytest
from playwright.sync_api import expect

from benchmarks.servers import free_port
from tests.monitoring.test_page import ask, opened, without_an_end
from tests.support.client import Client, eventually
from tests.support.joined import joined
from tests.support.ray_nodes import TANDEM, launched

PHONE = {"width": 360, "height": 640}
# This returns the WCAG contrast of an element's text against its own background.
CONTRAST = """element => {
  const linear = value => value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4;
  const luminance = colour => colour.match(/\\d+/g).slice(0, 3)
    .reduce((sum, value, index) => sum + [0.2126, 0.7152, 0.0722][index] * linear(value / 255), 0.05);
  const {color, backgroundColor} = getComputedStyle(element), ratio = luminance(color) /
  luminance(backgroundColor); return Math.max(ratio, 1 / ratio);
}"""


@pytest.fixture
def page(api):
    yield from opened(api)


def posted_bodies(page):
    bodies = []
    page.on("request", lambda request: request.post_data and bodies.append(request.post_data_json))
    return bodies


def test_each_state_of_the_key_says_what_to_do_beside_the_field(page):
    page.set_viewport_size(PHONE)
    sent = posted_bodies(page)
    field, alert = page.get_by_label("API key"), page.get_by_role("alert")
    states = {
        "": "Enter yours",
        "wrong": "does not accept",
        "s3cret’": "character ’",
        "s3сret": "character с",
    }
    for key, words in states.items():
        field.fill(key)
        field.press("Enter")
        expect(alert).to_contain_text(words)
        page.mouse.wheel(0, 2000)
        expect(alert).to_be_in_viewport(ratio=1)
        expect(field).to_be_in_viewport(ratio=1)
    field.fill(" s3cret ")
    expect(page.locator("#problem")).to_be_empty()
    assert sent == []


def test_the_accepted_share_is_the_one_that_usage_counts(page, api):
    page.route("**/v1/chat/completions", without_an_end)
    for prompt in ("one", "and then a second"):
        before = [api.metric(name) for name in ("accepted_tokens_total", "draft_tokens_total")]
        figures = ask(page, prompt).locator(".figures").text_content()
        accepted = api.metric("accepted_tokens_total") - before[0]
        share = f"{int(100 * accepted / (api.metric('draft_tokens_total') - before[1]) + 0.5)}%"
        assert f"{accepted:.0f} of 256 tokens" in figures
        expect(page.locator("#acceptance")).to_have_text(share)
        expect(page.locator("#drafters td").nth(3)).to_have_text(share)


def test_a_frozen_verifier_is_reported_in_view_and_the_table_agrees(page, api):
    page.set_viewport_size(PHONE)
    ask(page, "hello")
    pid = api.stage("verify")["pid"]
    os.kill(pid, signal.SIGSTOP)
    try:
        expect(page.get_by_role("alert")).to_contain_text("The verifier is down")
        shown = page.locator("#drafters").text_content()
    finally:
        os.kill(pid, signal.SIGCONT)
    assert "the verifier is down" in shown
    expect(page.locator("#problem")).to_be_empty()
    eventually(api.ready)


def test_on_a_phone_stop_is_in_view_scrolling_up_holds_and_the_table_is_whole(page):
    page.set_viewport_size(PHONE)
    page.route("**/v1/chat/completions", without_an_end)
    page.get_by_label("Length").fill("8000")
    page.get_by_role("button", name="Send four").click()
    turns, stop = page.locator("#turns"), page.get_by_role("button", name="Stop")
    eventually(lambda: turns.evaluate("turns => turns.scrollTop") > 100)
    expect(stop).to_be_in_viewport(ratio=1)
    left_at, height = turns.evaluate("turns => [turns.scrollTop -= 10, turns.scrollHeight]")
    page.evaluate("scrollTo(0, 0)")
    eventually(lambda: turns.evaluate("turns => turns.scrollHeight") > height)
    page.wait_for_timeout(400)
    assert page.evaluate("scrollY") == 0
    assert turns.evaluate("turns => turns.scrollTop") == left_at
    expect(stop).to_be_in_viewport(ratio=1)
    stop.click()
    assert page.locator("#fleet").evaluate("fleet => fleet.scrollWidth <= fleet.clientWidth")


def test_a_follow_up_to_four_has_their_history_and_a_blank_prompt_is_not_sent(page):
    sent = posted_bodies(page)
    page.route("**/v1/chat/completions", without_an_end)
    page.get_by_label("Length").fill("20")
    page.get_by_role("button", name="Send four").click()
    expect(page.locator(".figures")).to_contain_text(["came from drafts"] * 4)
    page.get_by_label("Prompt").fill(" \n ")
    page.get_by_role("button", name="Ask").click()
    answers = page.locator(".answer").all_text_contents()
    ask(page, "And the Moon?")
    assert len(sent) == 5
    assert [message["content"] for message in sent[-1]["messages"][1::2]] == answers


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_the_legend_can_be_read(page, scheme):
    page.emulate_media(color_scheme=scheme)
    assert min(page.locator(f"#legend .{kind}").evaluate(CONTRAST) for kind in ("drafted", "own")) >= 4.5


@pytest.mark.slow
def test_the_figures_agree_while_a_guest_drafts_and_the_page_follows_a_restart_with_no_key(tiny, tmp_path):
    port = free_port()
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
    command = [TANDEM, "serve", tiny.verify, f"--port={port}"]
    inviting = [*command, "--draft", tiny.draft, "--api-key=s3cret", "speculation.length=3", "--invite"]
    inviting += ["guests.host=127.0.0.1", f"guests.port={free_port()}"]

    def invite():
        return subprocess.check_output([TANDEM, "invite"], env=environment, text=True)

    with contextlib.ExitStack() as browsing:
        with launched(inviting, Client(port, tiny.verify, "s3cret"), env=environment) as api:
            page = browsing.enter_context(contextlib.contextmanager(opened)(api))
            assert "No server listens" not in invite()
            with joined([TANDEM], re.search(r"tandem join (\S+)", invite())[1], tmp_path / "guest.log"):
                expect(page.locator("#drafters tr")).to_have_count(2, timeout=120_000)
                own_drafter = api.stage("draft")["pid"]
                os.kill(own_drafter, signal.SIGSTOP)
                try:
                    page.route("**/v1/chat/completions", without_an_end)
                    page.get_by_label("Length").fill("8000")
                    page.get_by_role("button", name="Send four").click()
                    expect(page.get_by_role("alert")).to_contain_text("(guest) can draft")
                    guests_row = page.locator("#drafters tr").last
                    expect(guests_row).to_contain_text(
                        re.compile(r"× plain decoding; [\d.]+× the server alone")
                    )
                    expect(page.locator("#draft-idle")).not_to_have_text("100%")
                    assert page.locator("#draft-model").text_content() != "down"
                    eventually(lambda: "(guest-1) has begun to draft." in api.log())
                    page.get_by_role("button", name="Stop").click(force=True)
                finally:
                    os.kill(own_drafter, signal.SIGKILL)
            eventually(lambda: re.search(r"The guest '.+' at 127.0.0.1 \(guest-1\) has left\.", api.log()))
            assert "(guest-1) has joined." in api.log()
            page.get_by_label("API key").fill("")
            expect(page.get_by_role("alert")).to_contain_text("Enter yours")

        with launched([*command, "verify.kv_memory_mb=1"], Client(port, tiny.verify), env=environment) as api:
            expect(page.locator("#plan")).to_contain_text("Idle")
            expect(page.locator("#problem")).to_be_empty()
            assert "No server listens for guests" in invite()
            eventually(lambda: f"tandem chat http://127.0.0.1:{port}" in api.log())
            assert "add --host 0.0.0.0 and --api-key" in api.log()
            assert "cut the context from 8,192; verify.kv_memory_mb" in api.log()
