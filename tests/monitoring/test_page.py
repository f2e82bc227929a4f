import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=\"document.title='owned'\"><b>bold</b>"
COLOURS = """() => {
  const canvas = document.querySelector("canvas"), seen = new Set();
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  for (let at = 0; at < data.length; at += 4) seen.add(data.slice(at, at + 3).join());
  return [...seen];
}"""


@pytest.fixture
def page(api):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium: apt-get install chromium")
    with sync_playwright() as playwright:
        flags = [
            "--disable-gpu",
            "--disable-quic",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        page, errors, urls = (
            playwright.chromium.launch(executable_path=chromium, args=flags).new_page(),
            [],
            [],
        )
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
    page.get_by_label("Prompt").fill(prompt)
    page.get_by_role("button").click()
    expect(page.locator("#usage")).to_contain_text("came from drafts")


def test_an_answer_is_coloured_and_both_stages_are_drawn(page, api):
    ask(page, "hello there")
    assert (
        page.locator("#answer").text_content()
        == api.chat("hello there", max_tokens=256).choices[0].message.content
    )
    assert min(page.locator(f"#answer .{kind}").count() for kind in ("drafted", "own")) > 0
    expect(page.locator("#measured")).to_contain_text("ms")
    page.wait_for_timeout(1000)
    assert {"224,138,30", "43,108,176"} <= set(page.evaluate(COLOURS))


def test_markup_stays_text(page):
    def echo(route):
        """The model will not repeat markup on demand, so the real server echoes the prompt."""
        body = route.request.post_data_json
        body |= {"prompt": body.pop("messages")[0]["content"], "echo": True, "max_tokens": 1}
        route.continue_(url=route.request.url.replace("chat/", ""), post_data=body)

    page.route("**/v1/chat/completions", echo)
    ask(page, MARKUP)
    assert page.locator("#answer").text_content().startswith(MARKUP)
    page.evaluate("markup => append({choices: [{drafted: [[markup, true]]}]})", MARKUP)
    assert (page.locator("#answer img, #answer b").count(), page.title()) == (0, "Tandem")
