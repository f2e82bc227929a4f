"""What a person is told once the cluster answers: what runs, how much it holds, and a request to try."""

import http.client
import json
import shlex
import sys
import time
from typing import Any

from cluster.addresses import own_addresses
from cluster.models import distilled_advice, draft_advice, precision_advice
from cluster.settings.schema import Settings
from deployments.api.limits import open_files_warning
from deployments.guests.credentials import Credentials
from deployments.guests.invite import invitation, place
from inference.models.sources.resolve import LOOKUP
from inference.pair import Pair

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8000
_EVERYWHERE = ("0.0.0.0", "::")
_POLL_S, _TIMEOUT_S = 0.1, 2
_DRAFTER_WAIT_S = 120  # it may be compiling too. One that takes longer is reported as not up


def listening_on(settings: Settings) -> tuple[str, int]:
    return settings.host or DEFAULT_HOST, settings.port or DEFAULT_PORT


def guest_port(settings: Settings) -> int:
    return settings.guests.port or listening_on(settings)[1] + 1


def _reachable_at(settings: Settings) -> tuple[str, int]:
    host, port = listening_on(settings)
    return DEFAULT_HOST if host in _EVERYWHERE else host, port


def _get(settings: Settings, path: str) -> bytes:
    """Empty, unless the answer is 200."""
    connection = http.client.HTTPConnection(*_reachable_at(settings), timeout=_TIMEOUT_S)
    key = next(iter(settings.keys.values()), "")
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


def await_health(settings: Settings) -> None:
    # Until Serve has a route, a request would hang.
    while not (b'"/"' in _get(settings, "/-/routes") and _get(settings, "/health")):
        time.sleep(_POLL_S)


def _replicas(settings: Settings) -> dict[str, Any]:
    """Lane 0's stages, once the drafter is up as well."""
    deadline = time.monotonic() + _DRAFTER_WAIT_S * settings.await_drafters
    while True:
        stages = _status(settings).get("stages", {})
        replicas = {name: lanes[0] for name, lanes in stages.items()}
        if all(replica["up"] for replica in replicas.values()) or time.monotonic() > deadline:
            return replicas
        time.sleep(_POLL_S)


def _stage_lines(name: str, model: str | None, replica: dict[str, Any]) -> list[str]:
    lines = [f"  {name + ':':8}{model}"]
    if not replica.get("up"):
        return [*lines, "not up yet"]
    if replica["engine"] == LOOKUP:
        return lines
    memory = f"{replica['memory_bytes'] / 2**20:,.0f} MB in memory"
    context = f"a context of {replica['context']:,} tokens; KV for {replica['kv_tokens']:,} in all"
    if states := replica["recurrent_states"]:
        context += f"; recurrent states for {states:,} sequences"
    return [*lines, replica["engine"], f"{memory}; {context}"]


def _invitation(settings: Settings) -> list[str]:
    if not settings.guests.invite:
        return []
    invite = Credentials.of(guest_port(settings)).issue()
    heading = f"To draft from another machine, which must reach {invite.places}"
    if not sys.stdout.isatty():  # a journal or a container's log would keep the secret
        return ["", f"{heading}, run `tandem invite` here."]
    return ["", f"{heading}:", *invitation(invite)]


def _open_files(settings: Settings) -> list[str]:
    most_files = _status(settings).get("open_files_limit")
    return (
        ["", warning] if most_files and (warning := open_files_warning(most_files, settings.limits)) else []
    )


def _url(settings: Settings) -> str:
    """If it listens everywhere, the address that others can use."""
    host, port = listening_on(settings)
    return f"http://{place(own_addresses()[0] if host in _EVERYWHERE else host, port)}"


def summary(settings: Settings, pair: Pair | None = None) -> str:
    url, replicas, advice = _url(settings), _replicas(settings), {}
    if pair:
        engine = replicas.get("verify", {}).get("engine") or ""
        advice = {
            "verify": [precision_advice(pair, engine)],
            "draft": [draft_advice(settings, pair), distilled_advice(pair)],
        }
    stages = [
        f"\n{'':10}".join(
            filter(None, [*_stage_lines(name, stage.model, replicas.get(name, {})), *advice.get(name, ())])
        )
        for name, stage in (("verify", settings.verify), ("draft", settings.draft))
    ]
    messages = [{"role": "user", "content": "Why is the sky blue?"}]
    body = {"model": settings.verify.model, "messages": messages, "temperature": 0, "max_tokens": 100}
    key = ' -H "Authorization: Bearer $KEY"' if settings.keys else ""
    headers = f"{key} -H 'Content-Type: application/json'"
    request = f"curl {url}/v1/chat/completions{headers} -d {shlex.quote(json.dumps(body))}"
    notes = [*_invitation(settings), *_open_files(settings)]
    return "\n".join(["", f"Tandem is ready at {url}/", *stages, "", request, *notes, ""])
