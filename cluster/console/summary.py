"""The summary that is printed once the cluster answers: what runs, its capacity, and a request to try."""

import http.client
import json
import shlex
import sys
import time
from collections.abc import Callable
from typing import Any, TextIO

from cluster.addresses import own_addresses
from cluster.advice import context_advice, distilled_advice, draft_advice, precision_advice
from cluster.settings.schema import DEFAULT_HOST, DEFAULT_PORT, Settings
from deployments.api.keys_file import read_keys
from deployments.api.limits import open_files_warning
from deployments.guests.credentials import Credentials
from deployments.guests.invite import invitation, place
from deployments.link import is_loopback
from inference.models.sources.resolve import LOOKUP
from inference.pair import Pair
from policies.state.lane import StageName

_EVERY_INTERFACE = ("0.0.0.0", "::")
_POLL_S = 0.1
_SHOWN_KEYS = 8
_TIMEOUT_S = 2
# A drafter may have kernels to compile. One that takes longer than this is reported as not up.
_DRAFTER_WAIT_S = 120
_INDENT = " " * 10  # This lines a stage's details up under its model's name.


def await_health(settings: Settings, say: Callable[[str], None]) -> None:
    """Waits until the server answers. If its model waits for guests, this says what they must bring."""
    while b'"/"' not in _get(settings, "/-/routes"):  # A request would hang until Serve has a route.
        time.sleep(_POLL_S)
    shown = None
    while not _get(settings, "/health"):
        verifiers = _status(settings).get("stages", {}).get("verify") if settings.guests.trusted else None
        reason = verifiers[0].get("down_because") if verifiers else None
        if reason and reason != shown:
            invite = [] if shown else _invite_lines(settings, sys.__stdout__, sys.__stderr__)
            say("\n".join(["".join(filter(str.isprintable, reason)), *invite]))
            shown = reason
        time.sleep(_POLL_S)


def summary(settings: Settings, pair: Pair) -> str:
    """Returns the text to print. It first waits for the drafter, unless await_drafters is false."""
    url = _url(settings)
    stages = _await_stages(settings)
    parts = stages["verify"] or [{}]
    drafter = stages["draft"] or [{}]
    verify_advice = [
        context_advice(pair, parts[-1].get("context")),
        precision_advice(pair, parts[-1].get("engine") or ""),
    ]
    drafter_advice = [draft_advice(settings, pair), distilled_advice(pair)]
    lines = [
        "",
        f"Tandem is ready at {url}/",
        *_stage_lines("verify", settings.verify.model, parts, verify_advice),
        *_stage_lines("draft", settings.draft.model, drafter, drafter_advice),
        *_pooling_lines(settings),
        "",
        _access_line(settings),
        f"Try it with `{_chat_command(settings)}`, or:",
        _example_request(settings, url),
        *_invite_lines(settings, sys.stdout),
        *_open_files_lines(settings),
        "",
    ]
    return "\n".join(lines)


def _keys(settings: Settings) -> dict[str, str]:
    """Returns the API keys as they are now. The file may have changed since the start was checked."""
    file = settings.access.keys_file
    return settings.keys | (read_keys(file, settings.keys).keys if file else {})


def _get(settings: Settings, path: str) -> bytes:
    """Returns the body of a GET to this server, or no bytes unless the status is 200."""
    host, port = settings.http_address
    if host in _EVERY_INTERFACE:
        host = DEFAULT_HOST
    key = next(iter(_keys(settings).values()), "")
    connection = http.client.HTTPConnection(host, port, timeout=_TIMEOUT_S)
    try:
        connection.request(
            "GET", path, headers={"Host": "localhost", "Authorization": f"Bearer {key}".encode()}
        )
        response = connection.getresponse()
        return response.read() if response.status == 200 else b""
    except (OSError, ValueError, http.client.HTTPException):
        return b""
    finally:
        connection.close()


def _status(settings: Settings) -> dict[str, Any]:
    return dict(json.loads(_get(settings, "/status") or "{}"))


def _await_stages(settings: Settings) -> dict[str, list[dict[str, Any]]]:
    """Returns the first lane's own drafter and its verifier's parts, once all are up or the wait is over."""
    wait_s = _DRAFTER_WAIT_S if settings.await_drafters else 0
    deadline = time.monotonic() + wait_s
    while True:
        stages = _status(settings).get("stages", {})
        drafter = stages.get("draft", [])[:1]
        parts = [part for part in stages.get("verify", []) if part["lane"] == 0]
        if all(stage["up"] for stage in (*drafter, *parts)) or time.monotonic() > deadline:
            return {"draft": drafter, "verify": parts}
        time.sleep(_POLL_S)


def _url(settings: Settings) -> str:
    """Returns the server's URL. If it listens on every interface, the URL is one that others can use."""
    host, port = settings.http_address
    if host in _EVERY_INTERFACE:
        host = own_addresses()[0]
    return f"http://{place(host, port)}"


def _stage_lines(
    name: StageName, model: str | None, parts: list[dict[str, Any]], advice: list[str | None]
) -> list[str]:
    details = [*_stage_details(parts), *advice]
    return [f"  {name + ':':8}{model}", *(_INDENT + line for line in details if line)]


def _stage_details(parts: list[dict[str, Any]]) -> list[str]:
    """Describes a stage. It has one part unless it is a split verifier, whose last part has the head."""
    status = parts[-1]
    if not status.get("up"):
        return ["not up yet"]
    if status["engine"] == LOOKUP:
        return []
    capacity = [
        f"{sum(part['memory_bytes'] for part in parts) / 2**20:,.0f} MB in memory",
        f"a context of {status['context']:,} tokens",
        f"KV for {status['kv_tokens']:,} in all",
    ]
    if states := status["recurrent_states"]:
        capacity.append(f"recurrent states for {states:,} sequences")
    part_lines = map(_part_line, parts) if len(parts) > 1 else ()
    return [status["engine"], "; ".join(capacity), *part_lines]


def _part_line(part: dict[str, Any]) -> str:
    # A guest chooses its own host name, so the name must not be able to control the terminal.
    host = "".join(filter(str.isprintable, part["host"]))
    layers = f"layers {part['first_layer']} to {part['end_layer'] - 1}"
    return f"{part['name']}: {layers} on {host}, {part['memory_bytes'] / 2**20:,.0f} MB"


def _pooling_lines(settings: Settings) -> list[str]:
    models = {"embed:": settings.embedding.model, "rerank:": settings.reranking.model}
    return [f"  {name:8}{model}" for name, model in models.items() if model]


def _access_line(settings: Settings) -> str:
    """Says who can call the server, and how to change that."""
    host, _ = settings.http_address
    names = list(_keys(settings))
    listed = ", ".join(names[:_SHOWN_KEYS]) + (", …" if len(names) > _SHOWN_KEYS else "")
    keys = f"It asks for an API key ({listed})." if names else "It asks for no API key."
    if not is_loopback(host):
        return f"Other machines can call it. {keys}"
    if names:
        return f"Only this machine can call it, unless you add --host 0.0.0.0. {keys}"
    return "Only this machine can call it. To let others in, add --host 0.0.0.0 and --api-key KEY."


def _chat_command(settings: Settings) -> str:
    words = ["tandem chat"]
    if settings.http_address not in ((DEFAULT_HOST, DEFAULT_PORT), ("0.0.0.0", DEFAULT_PORT)):
        words.append(_url(settings))
    if settings.access.needs_a_key:
        words.append("--api-key $KEY")
    return " ".join(words)


def _example_request(settings: Settings, url: str) -> str:
    messages = [{"role": "user", "content": "Why is the sky blue?"}]
    body = {"model": settings.verify.model, "messages": messages, "temperature": 0, "max_tokens": 100}
    words = ["curl", f"{url}/v1/chat/completions"]
    if settings.access.needs_a_key:
        words += ["-H", '"Authorization: Bearer $KEY"']
    words += ["-H", "'Content-Type: application/json'", "-d", shlex.quote(json.dumps(body))]
    return " ".join(words)


def _invite_lines(settings: Settings, *streams: TextIO | None) -> list[str]:
    """Returns the invite if the streams that it may be printed to are terminals, and else how to get it."""
    if not settings.guests.invite:
        return []
    invite = Credentials.of(settings.guest_port).issue()
    action = "add" if invite.trusted else "draft from"
    heading = f"To {action} another machine, which must reach {invite.places}"
    # A journal or a container's log would keep the invite's secret.
    if not all(stream and stream.isatty() for stream in streams):
        return ["", f"{heading}, run `tandem invite` here."]
    return ["", f"{heading}:", *invitation(invite)]


def _open_files_lines(settings: Settings) -> list[str]:
    limit = _status(settings).get("open_files_limit")
    warning = open_files_warning(limit, settings.limits) if limit else None
    return ["", warning] if warning else []
