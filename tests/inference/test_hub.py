"""Hub names, with the real huggingface_hub client and a hub of our own on loopback."""

import errno
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import huggingface_hub
import pytest

from inference.engines.cpu.quantised import store
from inference.loading import load_engine
from inference.models.errors import ModelError
from inference.models.sources import housekeeping
from inference.models.sources.resolve import pinned, small_files, weights_path
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.inference.test_engines import assert_matches, needs_avx2
from tests.support.gguf_files import random_gguf
from tests.support.models import TEMPLATE, byte_tokenizer, random_model, save
from tests.support.shared import ROOT


def commit_of(folder):
    return hashlib.sha1(str(folder).encode()).hexdigest()


class Hub(BaseHTTPRequestHandler):
    """Serves ROOT/OWNER/REPO/REVISION/FILES."""

    def log_message(self, *_):
        pass

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_GET(self):
        path = unquote(urlsplit(self.path).path)
        if self.server.refusals and re.search(self.server.refused, path):
            self.server.refusals -= 1
            return self.answer(429, RateLimit='"resolvers";r=0;t=0')
        request = re.fullmatch(
            r"(?:/api/models)?/([^/]+/[^/]+)(?:/(revision|tree|resolve)/([^/]+)/?(.*))?", path
        )
        if not request or not (repository := self.server.root / request[1]).exists():
            return self.answer(404, X_Error_Code="RepoNotFound")
        _, action, revision, name = request.groups()
        revision = self.server.main if revision in (None, "main") else revision
        named = [f for f in repository.iterdir() if revision in (f.name, commit_of(f))]
        if not named:
            return self.answer(404, X_Error_Code="RevisionNotFound")
        files = {str(f.relative_to(named[0])): f for f in named[0].rglob("*") if f.is_file()}
        is_shut_out = self.server.gated and self.headers.get("Authorization") != "Bearer hf_right"
        if action == "resolve":
            if is_shut_out:
                return self.answer(401, X_Error_Code="GatedRepo")
            return self.send_file(files[name], commit_of(named[0]))
        listing = [
            {"type": "file", "path": name, "rfilename": name, "size": f.stat().st_size, "oid": commit_of(f)}
            for name, f in files.items()
        ]
        if is_shut_out and action == "tree":  # the hub masks a gated model's hashes
            for entry in listing:
                entry["lfs"] = {"oid": "*" * 64, "size": entry["size"], "pointerSize": 130}
        info = {"id": request[1], "sha": commit_of(named[0]), "siblings": listing}
        return self.answer(200, json.dumps(listing if action == "tree" else info).encode())

    do_HEAD = do_GET

    def send_file(self, file, commit):
        body, part = file.read_bytes(), re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if part and part[2] and self.server.ranges:
            return self.answer(206, body[int(part[1]) : int(part[2]) + 1])
        first = int(part[1]) if part and self.server.ranges else 0
        if self.command == "GET":
            self.server.fetched.append(file.name)
            self.server.start_offsets.append(first)
        headers = {
            "X_Repo_Commit": commit,
            "ETag": f'"{commit_of(file)}"',
            "Content_Length": len(body) - first,
        }
        return self.answer(206 if first else 200, body[first:][: self.server.cut_after], **headers)


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """Returns the hub's folder, and each model as transformers has it, keyed by its path in that folder."""
    root, models = tmp_path_factory.mktemp("hub"), {}
    for path, options in {
        "main/tiny-q4_k_m.gguf": {},
        "main/Tiny-Q8_0.gguf": {"types": ["Q8_0"]},
        "main/Q6_K/Tiny-Q6_K.gguf": {"types": ["Q6_K"], "shard": 8},
        "main/Tiny-UD-Q5_K_XL.gguf": {"types": ["Q5_K"]},
        "main/Other-Q5_K_XL.gguf": {"keys": {"general.architecture": "gemma3n"}},
        "main/mmproj-Q8_0.gguf": {},
        "main/Tiny-Q4_1.gguf": {"types": ["Q4_1"]},
        "main/dspark-Tiny-Q4_1.gguf": {},
        **{f"main/{kind}-tiny-Q4_K_M.gguf": {} for kind in ("mtp", "eagle3", "dflash", "imatrix")},
        "v1/tiny-q4_k_m.gguf": {"types": ["Q4_0"]},
    }.items():
        (file := root / "someone/tiny-GGUF" / path).parent.mkdir(parents=True, exist_ok=True)
        models[path] = random_gguf(file, **options)
    for revision, layers in (("main", 2), ("v1", 1)):
        models[revision] = random_model(num_hidden_layers=layers)
        save(models[revision], root / "someone/tiny" / revision)
    models["layers"] = models["main"]
    models["layers"].save_pretrained(folder := root / "someone/tiny/layers", max_shard_size="200KB")
    for file in [*folder.glob("model-*"), index := folder / "model.safetensors.index.json"]:
        file.rename(folder / file.name.replace("model-", "layers-"))
    index.write_text(index.read_text().replace('"model-', '"layers-'))
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = {"default": TEMPLATE, "tool_use": TEMPLATE + "{{ tools }}"}
    tokenizer.save_pretrained(folder)
    return root, models


@pytest.fixture
def hub(published, tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.root = published[0]
    server.main = "main"  # the folder that the revision main stands for
    server.ranges = True  # whether range requests are honoured
    server.gated = False
    server.cut_after = None  # the most bytes that one download sends
    server.refusals, server.refused = 0, ""  # this many requests that match this pattern get a 429
    server.fetched = []  # the file of each download
    server.start_offsets = []  # the first byte of each download
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    url, constants = f"http://127.0.0.1:{server.server_port}", huggingface_hub.constants
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setenv("HF_TOKEN", "hf_wrong")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "ENDPOINT", url)
    monkeypatch.setattr(
        constants, "HUGGINGFACE_CO_URL_TEMPLATE", url + "/{repo_id}/resolve/{revision}/{filename}"
    )
    monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", url)
    monkeypatch.setattr("inference.engine_choice.SUPPORTED", False)
    for module in (huggingface_hub.file_download, huggingface_hub.utils._http):
        monkeypatch.setattr(module, "time", SimpleNamespace(**vars(time) | {"sleep": lambda _: None}))
    huggingface_hub.HfFileSystem.clear_instance_cache()
    huggingface_hub.close_session()
    yield server
    server.shutdown()
    server.server_close()


def check(name):
    return check_pair(StageSpec("lookup"), StageSpec(name, dtype="float32", kv_memory_mb=8)).verify


@pytest.mark.parametrize(("name", "path", "files"), [
    ("someone/tiny-GGUF:Q4_K_M", "main/tiny-q4_k_m.gguf", 1),
    ("someone/tiny-GGUF:q8_0", "main/Tiny-Q8_0.gguf", 1),
    ("someone/tiny-GGUF:Q6_K", "main/Q6_K/Tiny-Q6_K.gguf", 3),
    ("someone/tiny-GGUF:Tiny-UD-Q5_K_XL.gguf", "main/Tiny-UD-Q5_K_XL.gguf", 1),
    ("someone/tiny-GGUF:Q4_K_M@v1", "v1/tiny-q4_k_m.gguf", 1),
    ("someone/tiny-GGUF@v1:Q4_K_M", "v1/tiny-q4_k_m.gguf", 1),
    ("someone/tiny-GGUF:Tiny-Q4_1.gguf", "main/Tiny-Q4_1.gguf", 1),
    ("someone/tiny", "main", 1),
    ("someone/tiny@layers", "layers", 2),
    ("someone/tiny@v1", "v1", 1),
])  # fmt: skip
def test_only_the_stage_fetches_weights_and_then_no_hub_is_needed(
    name, path, files, hub, published, monkeypatch
):
    def weights_fetched():
        return sum(Path(file).suffix in (".gguf", ".safetensors") for file in hub.fetched)

    spec = check(name)
    assert weights_fetched() == 0
    assert_matches(load_engine(spec), published[1][path])
    assert weights_fetched() == files
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    assert_matches(load_engine(check(name)), published[1][path])


def test_a_commit_is_a_revision_and_a_mirror_may_ignore_ranges(hub, published):
    hub.ranges, commit = False, commit_of(published[0] / "someone/tiny-GGUF/v1")
    engine = load_engine(check(f"someone/tiny-GGUF:Q4_K_M@{commit}"))
    assert_matches(engine, published[1]["v1/tiny-q4_k_m.gguf"])


@pytest.mark.parametrize(("name", "message"), [
    ("someone/tiny-GGUF", "holds GGUF files. Write someone/tiny-GGUF:QUANTISATION.*Tiny-Q8_0"),
    ("someone/tiny-GGUF:Q2_K", "no GGUF files that end with Q2_K.*tiny-q4_k_m"),
    ("someone/tiny-GGUF:K_M", "no GGUF files that end with K_M"),
    ("someone/tiny-GGUF:Q5_K_XL", "several GGUF files.*: Other-Q5_K_XL, Tiny-UD-Q5_K_XL"),
    ("someone/tiny-GGUF:Other-Q5_K_XL", "the architecture gemma3n"),
    ("someone/tiny-GGUF:Q4_K_M@v2", "no revision 'v2'"),
    ("someone/tiny@v2", "no revision 'v2'"),
    ("someone/absent:Q4_K_M", "hub did not provide it"),
    ("someone/tiny@", "not of the form"),
])  # fmt: skip
def test_a_name_that_gives_no_model_says_why_and_fetches_no_weights(name, message, hub):
    with pytest.raises(ModelError, match=message):
        check(name)
    assert hub.fetched == []


def test_every_node_gets_the_commit_that_the_server_started_with(hub, published):
    name = pinned("someone/tiny")
    hub.main = "v1"
    assert_matches(load_engine(check(name)), published[1]["main"])
    assert pinned("someone/tiny") != name


def test_an_update_that_is_interrupted_leaves_the_earlier_commit_for_offline_use(hub, published, monkeypatch):
    def served_offline():
        with monkeypatch.context() as patch:
            patch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
            return load_engine(check(pinned("someone/tiny")))

    weights_path(pinned("someone/tiny"))
    hub.main = "v1"
    check(pinned("someone/tiny"))
    assert_matches(served_offline(), published[1]["main"])
    weights_path(pinned("someone/tiny"))
    assert_matches(served_offline(), published[1]["v1"])


def test_a_gated_model_works_once_there_is_a_token(hub, published, monkeypatch):
    hub.gated = True
    with pytest.raises(ModelError, match=r"^someone/tiny is gated\..*HF_TOKEN\.$"):
        check(pinned("someone/tiny"))
    monkeypatch.setenv("HF_TOKEN", "hf_right")
    assert_matches(load_engine(check(pinned("someone/tiny"))), published[1]["main"])


def test_a_new_process_fetches_a_model_by_the_hubs_own_variables(hub, tmp_path):
    variables = {
        "HF_ENDPOINT": huggingface_hub.constants.ENDPOINT,
        "HF_HOME": str(tmp_path),
        "HF_HUB_OFFLINE": "0",
    }
    code = "from inference.models.sources.resolve import weights_path; weights_path('someone/tiny')"
    subprocess.run([sys.executable, "-c", code], env=os.environ | variables, cwd=ROOT, check=True)
    assert "model.safetensors" in hub.fetched


def test_every_chat_template_is_fetched(hub):
    tokenizer = load_tokenizer("tiny", small_files("someone/tiny@layers"))
    assert tokenizer.chat_template.keys() == {"default", "tool_use"}


def test_a_rate_limit_is_waited_out_and_a_download_survives_many_cuts(hub, published, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "DOWNLOAD_CHUNK_SIZE", 10_000)
    reports = []
    monkeypatch.setattr("inference.models.sources.hub.report", reports.append)
    hub.refused, hub.refusals, hub.cut_after = "gguf", 3, 50_000
    original = published[0] / "someone/tiny-GGUF/main/Tiny-Q8_0.gguf"
    assert weights_path("someone/tiny-GGUF:Q8_0").read_bytes() == original.read_bytes()
    assert hub.refusals == 0 and len(hub.start_offsets) > 8
    assert reports[0].startswith("Fetching someone/tiny-GGUF: Tiny-Q8_0.gguf, 0 of ")


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [("cut", "did not provide it"), ("429", "limits the rate"), ("disk", "No space.*HF_HOME")],
)
def test_a_download_that_fails_says_why_in_one_line_and_works_later(
    trouble, cause, hub, published, monkeypatch
):
    name = "someone/tiny-GGUF:Q8_0"
    if trouble == "cut":
        hub.cut_after = 0
    if trouble == "429":
        hub.refused, hub.refusals = "gguf", 100
    with monkeypatch.context() as patch:
        if trouble == "disk":
            patch.setattr(huggingface_hub.file_download, "http_get", full_disk)
        with pytest.raises(ModelError, match=f"^[^\n]*{cause}[^\n]*$"):
            weights_path(name)
    hub.cut_after, hub.refusals = None, 0
    original = published[0] / "someone/tiny-GGUF/main/Tiny-Q8_0.gguf"
    assert weights_path(name).read_bytes() == original.read_bytes()
    cached_file = huggingface_hub.hf_hub_download("someone/tiny-GGUF", original.name, local_files_only=True)
    assert Path(cached_file) == weights_path(name)


@needs_avx2
def test_a_new_commit_with_the_same_weights_rounds_nothing_and_is_listed_by_name(hub, monkeypatch):
    monkeypatch.setattr("inference.engine_choice.SUPPORTED", True)
    monkeypatch.setattr(store, "_LEAST_BYTES", 0)
    monkeypatch.setattr("inference.precompile.wait_for", lambda _: None)
    shutil.copytree(hub.root / "someone/tiny/main", hub.root / "someone/tiny/readme", dirs_exist_ok=True)

    def weights_after_a_start(revision):
        hub.main = revision
        load_engine(replace(check(pinned("someone/tiny")), dtype="int8", device="cpu"))
        listed = {(entry.model, entry.purpose): entry for entry in housekeeping.entries()}
        assert listed["someone/tiny", "download"].in_use
        return {path: path.stat().st_mtime_ns for path in listed["someone/tiny", "weights"].paths}

    first = weights_after_a_start("main")
    assert weights_after_a_start("readme") == first and len(first) == 1
    assert weights_after_a_start("v1").keys() > first.keys()  # This process still holds the first.
