"""A client of a running server, for tests."""

import time
from functools import cached_property

import httpx
import openai
from prometheus_client.parser import text_string_to_metric_families


def eventually(check, seconds=90):
    """Polls `check` until it returns something true, and returns that. Fails after `seconds`."""
    deadline = time.monotonic() + seconds
    pause = 0.005
    while not (result := check()):
        assert time.monotonic() < deadline, f"{check} never held"
        pause = min(2 * pause, 0.5)
        time.sleep(pause)
    return result


class Client:
    """Calls a server on this machine over plain HTTP, or through OpenAI's and Anthropic's SDKs."""

    def __init__(self, port, model, api_key=None):
        self.url = f"http://127.0.0.1:{port}"
        self.model = model
        headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False)
        direct = openai.DefaultHttpxClient(trust_env=False)
        self.openai = openai.OpenAI(
            base_url=f"{self.url}/v1",
            api_key=api_key or "none",
            max_retries=0,
            timeout=180,
            http_client=direct,
        )

    @cached_property
    def anthropic(self):
        import anthropic

        direct = anthropic.DefaultHttpxClient(trust_env=False)
        return anthropic.Anthropic(
            base_url=self.url, api_key=self.openai.api_key, max_retries=0, http_client=direct
        )

    def status(self):
        return self.http.get("/status").json()

    def stage(self, name, lane=0):
        """Returns a lane's own drafter, or its verifier, which is the last part of a split model."""
        replicas = [replica for replica in self.status()["stages"][name] if replica["lane"] == lane]
        return replicas[-1 if name == "verify" else 0]

    def ready(self):
        """Returns whether every replica of both stages is up."""
        try:
            if self.http.get("/health", timeout=3).status_code != 200:
                return False
        except httpx.TransportError:
            return False
        return all(replica["up"] for replicas in self.status()["stages"].values() for replica in replicas)

    def holds_nothing(self):
        """Returns whether no stage has a sequence or any KV in use."""
        replicas = [replica for replicas in self.status()["stages"].values() for replica in replicas]
        return not any(replica.get("sequences") or replica.get("kv_used") for replica in replicas)

    def samples(self):
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        return [sample for family in families for sample in family.samples]

    def metric(self, name, /, **labels):
        """Returns the sum of a metric's samples that have the given labels."""
        values = [
            sample.value
            for sample in self.samples()
            if sample.name == f"tandem_{name}" and labels.items() <= sample.labels.items()
        ]
        assert values, f"there is no {name} {labels}"
        return sum(values)

    def complete(self, prompt, extra=None, **fields):
        return self.openai.completions.create(
            model=self.model, prompt=prompt, extra_body=extra, **{"temperature": 0} | fields
        )

    def chat(self, content, extra=None, **fields):
        fields = {"temperature": 0, "messages": [{"role": "user", "content": content}]} | fields
        return self.openai.chat.completions.create(model=self.model, extra_body=extra, **fields)
