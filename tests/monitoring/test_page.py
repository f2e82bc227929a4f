import json
import re
import shutil
import socket

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.client import eventually

MARKUP = "<img src=x onerror=\"document.title='owned'\"><b>bold</b>"
COLOURS = """() => {
  const canvas = document.querySelector("canvas"), seen = new Set();
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  for (let at = 0; at < data.length; at += 4) seen.add(data.slice(at, at + 3).join());
  return [...seen];
}"""


@pytest.fixture
def page(api):
    yield from opened(api)


def opened(api):
    """Yields the live page. Afterwards, it checks that no script failed and no other host was asked."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium: apt-get install chromium")
    with sync_playwright() as playwright:
        flags = [
            "--disable-gpu",
            "--disable-quic",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        page = playwright.chromium.launch(executable_path=chromium, args=flags).new_page()
        errors, urls = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: urls.append(request.url))
        expect.set_options(timeout=30_000)
        page.goto(api.url)
        expect(page.get_by_role("alert")).to_contain_text("API key")
        page.get_by_label("API key").fill("s3cret")
        expect(page.locator("#plan")).to_contain_text("Idle")
        yield page
        assert errors == []
        assert all(url.startswith(api.url) for url in urls)


def ask(page, prompt):
    """Sends a prompt, waits for the whole answer, and returns the element that holds both."""
    page.get_by_label("Prompt").fill(prompt)
    page.get_by_role("button", name="Ask").click()
    expect(page.locator(".figures").last).to_contain_text("came from drafts")
    return page.locator("article").last


def without_an_end(route):
    route.continue_(post_data=route.request.post_data_json | {"ignore_eos": True})


def test_an_answer_is_coloured_and_both_stages_are_drawn(page, api):
    answer = ask(page, "hello there").locator(".answer")
    figures = (
        rf"^{re.escape(socket.gethostname())}[\d.]+ ms[\d.]+%[\d.]+× plain decoding"
        "not drafting: there are no requests$"
    )
    expect(page.locator("#drafters tr")).to_have_text([re.compile(figures)])
    assert answer.text_content() == api.chat("hello there", max_tokens=256).choices[0].message.content
    assert min(answer.locator(f".{kind}").count() for kind in ("drafted", "own")) > 0
    expect(page.locator("#measured")).to_contain_text("ms")
    page.wait_for_timeout(1000)
    assert {"168,84,0", "43,108,176"} <= set(page.evaluate(COLOURS))


def test_a_cut_answer_says_so_and_shows_its_speed(page):
    page.route("**/v1/chat/completions", without_an_end)
    # A busy browser may read the whole answer at once, which is too quick for a speed. Its clock is sped up.
    page.evaluate(
        "() => { const now = performance.now.bind(performance); performance.now = () => 1000 * now(); }"
    )
    page.get_by_label("Length").fill("900")
    exchange = ask(page, "hello")
    expect(exchange.locator(".notice")).to_contain_text("Cut at 900 tokens")
    shown = r"first token in [\d.]+ ms · [\d.]+ tokens/s · [\d.]+× plain decoding, estimated · \d+ of 900"
    assert re.match(shown, exchange.locator(".figures").text_content())


def test_the_gain_is_the_speed_over_a_plain_pass_and_no_more_than_drafts_brought(page):
    """Two requests at a mean context of 150 take 50 + 2 × 150 × 0.1 = 80 ms a pass."""
    script = """accepted => {
      latestPlan = {plain_round_s: [0.04, 0.05], context_token_s: 0.0001};
      const details = {accepted_prediction_tokens: accepted};
      const usage = {prompt_tokens: 99.5, completion_tokens: 101, completion_tokens_details: details};
      return figures(usage, 0.2, 4, 2);
    }"""
    assert "first token in 200 ms · 25.0 tokens/s · 2.0× plain" in page.evaluate(script, 70)
    assert "1.0× plain" in page.evaluate(script, 0)


def test_a_follow_up_carries_the_conversation_and_the_settings_until_a_new_chat(page):
    sent = []
    page.on("request", lambda request: request.post_data and sent.append(request.post_data_json))
    page.get_by_label("Length").fill("7")
    first = ask(page, "one").locator(".answer").text_content()
    page.get_by_label("Temperature").fill("0.7")
    ask(page, "two")
    page.get_by_role("button", name="New chat").click()
    ask(page, "three")
    contents = [[message["content"] for message in body["messages"]] for body in sent]
    assert contents == [["one"], ["one", first, "two"], ["three"]]
    assert [(body["temperature"], body["max_tokens"]) for body in sent] == [(0, 7), (0.7, 7), (0.7, 7)]
    expect(page.locator("article")).to_have_count(1)


def test_four_run_at_once_and_stop_ends_them(page, api):
    page.route("**/v1/chat/completions", without_an_end)
    page.get_by_label("Length").fill("8000")
    before = api.metric("output_tokens_total")
    page.get_by_role("button", name="Send four").click()
    expect(page.locator("#plan")).to_contain_text("4 requests")
    page.get_by_role("button", name="Stop").click()
    expect(page.locator(".notice")).to_have_text(["Stopped."] * 4)
    expect(page.get_by_role("button", name="Ask")).to_be_enabled()
    eventually(api.holds_nothing)
    assert api.metric("output_tokens_total") - before < 4 * 8000


def test_markup_stays_text(page):
    def echo(route):
        """The model will not repeat markup on demand, so the real server echoes the prompt."""
        body = route.request.post_data_json
        body |= {"prompt": body.pop("messages")[0]["content"], "echo": True, "max_tokens": 1}
        route.continue_(url=route.request.url.replace("chat/", ""), post_data=body)

    def in_one_piece(route):
        route.fulfill(body=f"data: {json.dumps({'choices': [{'drafted': [[MARKUP, True]]}]})}\n\n")

    page.route("**/v1/chat/completions", echo)
    exchange = ask(page, MARKUP)
    assert exchange.locator(".question").text_content() == MARKUP
    assert exchange.locator(".answer").text_content().startswith(MARKUP)
    page.route("**/v1/chat/completions", in_one_piece)
    page.get_by_role("button", name="Send four").click()
    expect(page.locator(".answer").last).to_have_text(MARKUP)
    assert (page.locator("#turns img, #turns b").count(), page.title()) == (0, "Tandem")


def test_a_keep_alive_comment_is_no_part_of_the_answer_and_a_stream_that_breaks_off_says_so(page):
    chunk = f": keep-alive\n\ndata: {json.dumps({'choices': [{'drafted': [['Late', False]]}]})}\n\n"
    for ending, notice in (("data: [DONE]\n\n", ""), ("", re.compile("does not answer"))):
        page.route("**/v1/chat/completions", lambda route, _, body=chunk + ending: route.fulfill(body=body))
        page.get_by_label("Prompt").fill("hi")
        page.get_by_role("button", name="Ask").click()
        expect(page.locator(".answer").last).to_have_text("Late")
        expect(page.locator(".notice").last).to_have_text(notice)


def test_the_key_is_kept_for_the_tab_and_nothing_is_polled_without_it(page, api):
    page.reload()
    expect(page.locator("#plan")).to_contain_text("Idle")
    before = api.metric("errors_total", kind="unauthorized")
    page.get_by_label("API key").fill("wrong")
    expect(page.get_by_role("alert")).to_contain_text("API key")
    page.wait_for_timeout(1500)
    assert api.metric("errors_total", kind="unauthorized") == before + 1


def test_it_is_usable_on_a_phone_and_from_the_keyboard_and_a_runs_timeline_stays(page):
    page.set_viewport_size({"width": 360, "height": 640})
    prompt = page.get_by_label("Prompt")
    for question in ("one\ntwo", "three", "four"):
        prompt.fill(question)
        prompt.press("Enter")
        expect(page.locator(".figures").last).to_contain_text("came from drafts")
        expect(page.get_by_role("button", name="Ask")).to_be_enabled()
    expect(prompt).to_be_focused()
    expect(page.locator(".figures").last).to_be_in_viewport()
    assert page.locator(".question").first.text_content() == "one\ntwo"
    assert page.locator("canvas").bounding_box()["width"] > 300
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.wait_for_timeout(1500)
    shown = page.evaluate("spansByLane[0].length")
    page.wait_for_timeout(3000)
    assert page.evaluate("spansByLane[0].length") == shown > 0


def test_reasoning_is_shown_apart_from_the_answer(page):
    choices = [{"delta": {"reasoning_content": MARKUP}}, {"delta": {}, "drafted": [["Yes.", True]]}]
    events = "".join(f"data: {json.dumps({'choices': [choice]})}\n\n" for choice in choices)
    page.route("**/v1/chat/completions", lambda route: route.fulfill(body=f"{events}data: [DONE]\n\n"))
    page.get_by_label("Prompt").fill("hi")
    page.get_by_role("button", name="Ask").click()
    expect(page.locator(".answer").last).to_have_text("Yes.")
    expect(page.locator(".reasoning").last).to_have_text(MARKUP)
