"""No Kubernetes runs here. The manifests are rendered and validated, and their Serve config is
deployed on real Ray nodes."""

import contextlib
import json
import os
import shutil
import subprocess

import jsonschema
import kubernetes_validate
import pytest
import ray
import yaml
from docker.utils import exclude_paths

from benchmarks.servers import free_port
from cluster.settings.loader import load_settings
from inference.models.sources.resolve import DEFAULT_MODEL
from tests.support.client import Client
from tests.support.ray_nodes import SERVE, launched, ray_nodes
from tests.support.shared import ROOT, outside_file

pytestmark = pytest.mark.skipif(not shutil.which("kubectl"), reason="needs kubectl")


def render(overlay):
    text = subprocess.check_output(["kubectl", "kustomize", ROOT / "k8s" / "overlays" / overlay])
    return {document["kind"]: document for document in yaml.safe_load_all(text)}


@pytest.fixture(scope="module", params=["cpu", "gpu", "tensor-parallel", "pipeline-parallel"])
def rendered(request):
    return render(request.param)


def groups(rendered):
    config = rendered["RayService"]["spec"]["rayClusterConfig"]
    return [config["headGroupSpec"], *config["workerGroupSpecs"]]


def closed(schema):
    """Returns the schema with unknown fields made errors. The API server would drop them in silence."""
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        return {"additionalProperties": False} | schema
    return schema


def test_the_ray_service_fits_kuberays_schema(rendered):
    schema = json.loads(outside_file("rayservice-v1.7.0.schema.json").read_text())
    validator = jsonschema.Draft4Validator(closed(schema["properties"]["spec"]))
    spec = rendered["RayService"]["spec"]
    validator.validate(spec)
    assert not validator.is_valid(json.loads(json.dumps(spec).replace("readinessProbe", "readynessProbe")))


def test_core_objects_and_pod_templates_fit_kubernetes_schemas(rendered):
    pods = [{"apiVersion": "v1", "kind": "Pod", **group["template"]} for group in groups(rendered)]
    for document in (
        *pods,
        *(rendered[kind] for kind in ("ConfigMap", "NetworkPolicy", "PersistentVolumeClaim")),
    ):
        kubernetes_validate.validate(document, "1.32", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(pods[0] | {"spek": {}}, "1.32", strict=True)


def test_the_parts_agree(rendered):
    spec = rendered["RayService"]["spec"]
    assert spec["rayClusterConfig"]["rayVersion"] == ray.__version__
    assert spec["rayClusterConfig"]["authOptions"] == {"mode": "token"}
    assert spec["rayClusterConfig"]["tlsOptions"] == {"enabled": True}
    settings = load_settings(yaml.safe_load(spec["serveConfigV2"])["applications"][0]["args"], {})
    for group, stage in zip(groups(rendered)[1:], (settings.draft, settings.verify), strict=True):
        assert not {"num-cpus", "num-gpus", "memory", "resources"} & group["rayStartParams"].keys()
        limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
        gpus = getattr(stage, "tensor_parallel", 1) if stage.device == "cuda" else 0
        assert int(limits.get("nvidia.com/gpu", 0)) == gpus
    assert groups(rendered)[-1]["replicas"] == settings.lanes * settings.verify.pipeline_parallel
    for kind in ("PodMonitor", "PrometheusRule"):
        assert rendered[kind]["metadata"]["labels"] == {"release": "kube-prometheus-stack"}
    for pod in (group["template"] for group in groups(rendered)):
        assert (
            rendered["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"].items()
            <= pod["metadata"]["labels"].items()
        )
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert pod["spec"]["containers"][0]["image"] in ("tandem:cpu", "tandem:gpu")
    assert rendered["PrometheusRule"]["spec"] == yaml.safe_load(
        (ROOT / "monitoring" / "alerts.yml").read_text()
    )
    assert json.loads(rendered["ConfigMap"]["data"]["tandem.json"])["uid"] == "tandem"


def test_the_split_has_two_mbs_pods_that_are_spread_out_and_may_reach_each_other():
    rendered = render("pipeline-parallel")
    config = yaml.safe_load(rendered["RayService"]["spec"]["serveConfigV2"])
    assert config["applications"][0]["args"]["verify"]["pipeline_parallel"] == 2
    mbs = groups(rendered)[-1]
    assert mbs["resources"] == {"MBS": "1"}
    assert [mbs[count] for count in ("minReplicas", "replicas", "maxReplicas")] == [2, 2, 2]

    labels = mbs["template"]["metadata"]["labels"].items()
    (spread,) = mbs["template"]["spec"]["topologySpreadConstraints"]
    assert spread["topologyKey"] == "kubernetes.io/hostname"
    selected = spread["labelSelector"]["matchLabels"].items()
    assert [selected <= group["template"]["metadata"]["labels"].items() for group in groups(rendered)] == [
        False,
        False,
        True,
    ]
    # A part listens on a port of the system's choice, so the rule that admits these pods must name no port.
    rules = [rule for rule in rendered["NetworkPolicy"]["spec"]["ingress"] if "ports" not in rule]
    assert any(
        peer["podSelector"]["matchLabels"].items() <= labels for rule in rules for peer in rule["from"]
    )


def test_the_key_comes_from_a_secret_and_the_sbs_pod_is_ready_without_a_proxy(rendered):
    head, sbs, _ = (group["template"]["spec"]["containers"][0] for group in groups(rendered))
    (key,) = (variable for variable in head["env"] if variable["name"] == "TANDEM_API_KEY")
    assert not key["valueFrom"]["secretKeyRef"].get("optional")
    (endpoint,) = yaml.safe_load((ROOT / "k8s/base/scraping.yaml").read_text())["spec"]["podMetricsEndpoints"]
    assert endpoint["authorization"]["credentials"] == key["valueFrom"]["secretKeyRef"]
    assert sbs["readinessProbe"]["httpGet"] == sbs["livenessProbe"]["httpGet"]


def test_the_image_gets_the_whole_package_and_no_secret(tmp_path):
    """The Docker client's own code picks the files."""
    tracked = subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).split()
    secrets = [
        ".env",
        "tandem.yaml",
        "prod.yml",
        "keys.txt",
        "monitoring/.env",
        "cluster/tandem.yaml",
        "node.key",
        "monitoring/api-key",
    ]
    for name in (*tracked, *secrets):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    patterns = [
        line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")
    ]
    sent = exclude_paths(str(tmp_path), patterns)
    packages = ("cluster/", "deployments/", "inference/", "monitoring/", "policies/", "protocol/")
    assert {name for name in tracked if name.startswith(packages)} - {*secrets} | {
        "pyproject.toml",
        "README.md",
    } <= sent
    assert sent.isdisjoint(secrets)


def test_grafana_has_no_login_and_no_outside_call():
    compose = yaml.safe_load((ROOT / "monitoring/compose.yml").read_text())
    variables = compose["services"]["grafana"]["environment"]
    turned_on = (
        "SECURITY_DISABLE_INITIAL_ADMIN_CREATION",
        "PLUGINS_PREINSTALL_DISABLED",
        "PLUGINS_PUBLIC_KEY_RETRIEVAL_DISABLED",
    )
    turned_off = (
        "AUTH_BASIC_ENABLED",
        "ANALYTICS_REPORTING_ENABLED",
        "ANALYTICS_CHECK_FOR_UPDATES",
        "ANALYTICS_CHECK_FOR_PLUGIN_UPDATES",
    )
    assert {variables[f"GF_{name}"] for name in turned_on} == {"true"}
    assert {variables[f"GF_{name}"] for name in turned_off} == {"false"}


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.mark.slow
@pytest.mark.parametrize("overlay", ["cpu", "pipeline-parallel"])
def test_the_manifests_own_serve_config_runs_on_nodes_with_its_resources(
    overlay, tmp_path, monkeypatch, stack
):
    rendered = render(overlay)
    port = free_port()
    config = yaml.safe_load(rendered["RayService"]["spec"]["serveConfigV2"])
    # The nodes share this machine's ports, so one proxy listens, and on loopback.
    config |= {"http_options": {"host": "127.0.0.1", "port": port}, "proxy_location": "HeadOnly"}
    (tmp_path / "serve.yaml").write_text(yaml.dump(config))
    pods = [group for group in groups(rendered)[1:] for _ in range(group["replicas"])]
    tags = [{tag: int(count) for tag, count in group["resources"].items()} for group in pods]
    with monkeypatch.context() as head_only:
        head_only.setenv("TANDEM_API_KEY", "from-a-secret")
        nodes = stack.enter_context(ray_nodes())
    # The head has no CPU, so one of these nodes builds the application, although it is not told the key.
    for resources in tags:
        nodes.add(resources)
    command = [SERVE, "run", tmp_path / "serve.yaml"]
    client = Client(port, DEFAULT_MODEL, "from-a-secret")
    with launched(command, client, env=os.environ | {"RAY_ADDRESS": nodes.address}) as api:
        assert "Paris" in api.chat("What is the capital of France?", max_tokens=20).choices[0].message.content
        for name, tag in (("draft", "SBS"), ("verify", "MBS")):
            assert sorted(entry["node"] for entry in api.status()["stages"][name]) == sorted(nodes.ids(tag))
        assert Client(port, DEFAULT_MODEL).http.get("/status").status_code == 401
