import contextlib
import json
import math
import re
import shutil
import subprocess
import time
from pathlib import Path

import httpx
import pytest
import yaml

from benchmarks.servers import free_port
from tests.support.client import eventually
from tests.support.shared import ROOT

FOLDER = ROOT / "monitoring"
needs_prometheus = pytest.mark.skipif(
    not shutil.which("promtool"), reason="needs Prometheus: apt-get install prometheus"
)


def test_counters_start_at_zero_and_idle_time_runs_on(api):
    counters = {s.name: s.value for s in api.first_samples if s.name.endswith("_total")}
    assert {name for name, value in counters.items() if value} == {"tandem_stage_idle_seconds_total"}
    assert {
        "tandem_draft_tokens_total",
        "tandem_accepted_tokens_total",
        "tandem_stage_busy_seconds_total",
    } <= counters.keys()
    for stage in ("draft", "verify"):
        before = api.metric("stage_idle_seconds_total", stage=stage)
        time.sleep(0.2)
        assert api.metric("stage_idle_seconds_total", stage=stage) >= before + 0.2


def test_token_counters_agree_with_usage_and_load_adds_no_series(api):
    names = ("output_tokens_total", "accepted_tokens_total", "draft_tokens_total")
    before = list(map(api.metric, names))
    usage = api.chat("hi", {"ignore_eos": True}, max_tokens=200).usage
    accepted = usage.completion_tokens_details.accepted_prediction_tokens
    rejected = usage.completion_tokens_details.rejected_prediction_tokens
    increases = [api.metric(name) - earlier for name, earlier in zip(names, before, strict=True)]
    assert increases == [200, accepted, accepted + rejected]
    assert [(s.name, s.labels) for s in api.samples()] == [(s.name, s.labels) for s in api.first_samples]


@needs_prometheus
def test_promtool_accepts_the_config_the_alerts_and_the_metrics(api):
    subprocess.run(["promtool", "check", "config", FOLDER / "prometheus.yml"], check=True)
    subprocess.run(["promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml")], check=True)
    subprocess.run(["promtool", "check", "metrics"], input=api.http.get("/metrics").content, check=True)


def dashboard_queries():
    panels = json.loads((FOLDER / "grafana" / "tandem.json").read_text())["panels"]
    return {target["expr"] for panel in panels for target in panel["targets"]}


@contextlib.contextmanager
def prometheus_of(api, tmp_path):
    """Starts a Prometheus that scrapes the server. Yields a function that gives a query's series."""
    port = free_port()
    config = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
    config["global"]["scrape_interval"] = "1s"
    config["rule_files"] = [str(FOLDER / "alerts.yml")]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [api.url.removeprefix("http://")]
    (tmp_path / "prometheus.yml").write_text(yaml.dump(config))
    (tmp_path / "api-key").write_text(api.openai.api_key)

    def series_of(query):
        """Returns the labels and the value of each series. There are none until Prometheus has started."""
        try:
            params = {"query": re.sub(r"\$__(rate_interval|range)", "1m", query)}
            reply = httpx.get(
                f"http://127.0.0.1:{port}/api/v1/query", params=params, trust_env=False
            ).raise_for_status()
        except httpx.HTTPError:
            return []
        return [(series["metric"], float(series["value"][1])) for series in reply.json()["data"]["result"]]

    flags = [
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    with subprocess.Popen(["prometheus", *flags]) as prometheus:
        try:
            yield series_of
        finally:
            prometheus.terminate()


@needs_prometheus
def test_every_dashboard_query_has_data_under_load(api, tmp_path):
    """This server has no GPU, and no helper or part. test_machines.py runs the queries about those two."""
    pending = {query for query in dashboard_queries() if not re.search("tandem_(gpu|machine)_", query)}
    assert len(pending) > 20

    def answered(query):
        values = [value for _, value in series_of(query)]
        return values and all(map(math.isfinite, values))

    def all_answered():
        api.chat("hi", {"ignore_eos": True}, max_tokens=100, n=4)
        pending.difference_update(list(filter(answered, pending)))
        return not pending

    with prometheus_of(api, tmp_path) as series_of:
        try:
            eventually(all_answered, 60)
        finally:
            print("Without data:", pending)


def test_the_compose_file_mounts_files_that_exist():
    compose = yaml.safe_load((FOLDER / "compose.yml").read_text())
    services = compose["services"]
    mounts = [volume.split(":")[0] for service in services.values() for volume in service["volumes"]]
    assert set(services) == {"prometheus", "grafana"}
    assert all((FOLDER / mount).is_file() for mount in mounts)
    (key,) = services["prometheus"]["configs"]
    scraping = yaml.safe_load((FOLDER / "prometheus.yml").read_text())["scrape_configs"][0]
    assert key["target"] == f"/etc/prometheus/{scraping['authorization']['credentials_file']}"
    assert "${TANDEM_API_KEY" in compose["configs"][key["source"]]["content"]
