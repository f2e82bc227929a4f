"""Embeddings and reranking on a real cluster, against sentence-transformers itself."""

import json
import os
import re
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import openai
import psutil
import pytest
from sentence_transformers import CrossEncoder, SentenceTransformer

from deployments.api.limits import Limits
from inference.models.errors import ModelError
from inference.models.sources.resolve import DEFAULT_MODEL, weights_path
from inference.pooling.model import PoolingModel
from inference.pooling.spec import check_pooling_model
from tests.deployments.test_access import toy_server
from tests.support.client import Client, eventually
from tests.support.processes import command_of, lives
from tests.support.ray_nodes import ray_nodes, serve
from tests.support.small_models import EMBEDDING, RERANKING

TEXTS = [
    "The sky is blue.", "", "  Grüße aus Zürich 🏔\n", "https://example.org/cat.jpg", "/etc/passwd",
    "Paris is the capital of France. " * 20, "<b>[SEP]</b>",
]  # fmt: skip
LONG = "One more word. " * 200
QUERY = "What is the capital of France?"


@pytest.fixture(scope="module")
def api(tiny):
    settings = {"verify.model": tiny.verify, "embedding.model": EMBEDDING, "reranking.model": RERANKING}
    with serve(settings | {"api_key": "one", "api_keys.bob": "two"}) as client:
        client.bob = Client(client.http.base_url.port, tiny.verify, "two")
        yield client


@pytest.fixture(scope="module")
def embedder():
    return SentenceTransformer(str(weights_path(EMBEDDING)), device="cpu")


@pytest.fixture(scope="module")
def reranker():
    return CrossEncoder(str(weights_path(RERANKING)), device="cpu")


def embed(api, texts, extra=None, **fields):
    response = api.openai.embeddings.create(model=EMBEDDING, input=texts, extra_body=extra, **fields)
    assert [item.index for item in response.data] == list(range(len(response.data)))
    return np.array([item.embedding for item in response.data])


def rerank(api, documents, **fields):
    return api.openai.post("/rerank", body={"query": QUERY, "documents": documents} | fields, cast_to=object)


def scores_of(response):
    return [result["relevance_score"] for result in sorted(response["results"], key=lambda r: r["index"])]


def test_embeddings_are_the_librarys_in_every_format(api, embedder):
    expected = embedder.encode(TEXTS)
    for fields in (
        {},
        {"encoding_format": "float"},
    ):  # Left alone, the client asks for base64 and decodes it.
        np.testing.assert_allclose(embed(api, TEXTS, **fields), expected, atol=1e-5)
    np.testing.assert_allclose(embed(api, TEXTS[0]), expected[:1], atol=1e-5)
    shortened = embedder.encode(TEXTS, truncate_dim=100)
    shortened /= np.linalg.norm(shortened, axis=1, keepdims=True)
    np.testing.assert_allclose(embed(api, TEXTS, dimensions=100), shortened, atol=1e-5)


def test_requests_that_are_batched_together_each_get_their_own_vectors(api, embedder):
    def request(number):
        texts = [
            f"Text {number}, {index}: " + "and so on " * (index * 7 % 40)
            for index in range(number % 5 * 9 + 1)
        ]
        return texts, 12 if number % 3 else 256

    def answer(texts, max_tokens):
        return embed(api, texts, {"truncate_prompt_tokens": max_tokens})

    requests = list(map(request, range(20)))
    with ThreadPoolExecutor(20) as pool:
        answers = list(pool.map(answer, *zip(*requests, strict=True)))
    for (texts, max_tokens), vectors in zip(requests, answers, strict=True):
        expected = embedder.encode(texts, processing_kwargs={"text": {"max_length": max_tokens}})
        np.testing.assert_allclose(vectors, expected, atol=1e-5)


def test_a_ranking_is_the_librarys(api, reranker):
    expected = reranker.predict([(QUERY, text) for text in TEXTS])
    response = rerank(api, TEXTS, model=RERANKING)
    np.testing.assert_allclose(scores_of(response), expected, atol=1e-4)
    assert [result["document"]["text"] for result in response["results"]] == [
        TEXTS[index] for index in np.argsort(-expected)
    ]
    body = {
        "query": QUERY,
        "documents": [{"text": text} for text in TEXTS],
        "top_n": 2,
        "return_documents": False,
    }
    best = api.http.post("/v2/rerank", json=body).json()["results"]
    assert [(result["index"], "document" in result) for result in best] == [
        (index, False) for index in np.argsort(-expected)[:2]
    ]
    assert rerank(api, [])["results"] == []


def test_a_long_text_is_refused_unless_it_may_be_cut(api, embedder, reranker):
    fits = "word " * 254  # With [CLS] and [SEP], that is the model's 256 tokens.
    assert api.openai.embeddings.create(model=EMBEDDING, input=fits).usage.prompt_tokens == 256
    with pytest.raises(openai.BadRequestError, match=r"input\[1\]\\?' has 257 tokens") as refused:
        embed(api, [fits, fits + "more"])
    assert refused.value.code == "context_length_exceeded"
    with pytest.raises(openai.BadRequestError, match=r"documents\[0\].* allows 512"):
        rerank(api, [LONG])

    cut = {"truncate_prompt_tokens": -1}
    np.testing.assert_allclose(embed(api, [LONG], cut), embedder.encode([LONG]), atol=1e-5)
    whole, four_tokens = reranker.predict([(QUERY, LONG), (QUERY, "One more word.")])
    for fields, expected in (
        (cut, whole),
        ({"max_tokens_per_doc": 4096}, whole),
        ({"max_tokens_per_doc": 4}, four_tokens),
    ):
        assert scores_of(rerank(api, [LONG], **fields)) == pytest.approx([expected], abs=1e-4)


@pytest.mark.parametrize(("route", "body", "status", "words"), [
    ("embeddings", {"input": []}, 400, "input"),
    ("embeddings", {"input": [[1, 2]]}, 400, "not token ids"),
    ("embeddings", {"input": ["a", None]}, 400, "input"),
    ("embeddings", {"input": "\ud800"}, 400, "Unicode"),
    ("embeddings", {"input": ["a"] * 2049}, 400, "limits.inputs"),
    ("embeddings", {"input": "a", "dimensions": 385}, 400, "384"),
    ("embeddings", {"input": "a", "dimensions": 0}, 400, "dimensions"),
    ("embeddings", {"input": "a", "truncate_prompt_tokens": 2}, 400, "from 3 to 256"),
    ("embeddings", {"input": "a", "truncate_prompt_tokens": 0}, 400, "-1"),
    ("embeddings", {"input": "a", "truncation_side": "left"}, 400, "truncation_side"),
    ("embeddings", {"input": "a", "model": RERANKING}, 404, EMBEDDING),
    ("rerank", {"documents": ["a"]}, 400, "query"),
    ("rerank", {"query": "a", "documents": [{"title": "b"}]}, 400, "text"),
    ("rerank", {"query": "a", "documents": ["b"], "truncate_prompt_tokens": 3}, 400, "from 4 to 512"),
    ("rerank", {"query": "a" * 2000, "documents": ["b"] * 2000}, 400, "limits.body_bytes"),
    ("chat/completions", {"messages": [{"role": "user", "content": "a"}], "model": EMBEDDING}, 404, "served"),
])  # fmt: skip
def test_a_bad_request_is_told_why(api, route, body, status, words):
    response = api.http.post(
        f"/v1/{route}", content=json.dumps(body), headers={"Content-Type": "application/json"}
    )
    assert (response.status_code, words in response.json()["error"]["message"]) == (status, True), (
        response.text
    )


def test_they_need_a_key_are_listed_and_are_counted_and_logged_for_it(api):
    assert httpx.post(f"{api.url}/v1/embeddings", json={"input": "a"}, trust_env=False).status_code == 401
    assert [model.id for model in api.openai.models.list()][-2:] == [EMBEDDING, RERANKING]
    embedded = api.bob.openai.embeddings.create(
        model=EMBEDDING, input=["private words", "b"]
    ).usage.total_tokens
    ranked = rerank(api.bob, ["private words"])["usage"]["total_tokens"]
    assert (embedded, ranked) == (4 + 3, 7 + 2 + 3)
    eventually(lambda: api.metric("key_requests_total", key="bob") == 2)
    used = [api.metric("key_tokens_total", key="bob", kind=kind) for kind in ("embedding", "reranking")]
    assert used == [embedded, ranked]
    eventually(lambda: re.search(r"key=bob route=/v1/embeddings status=200 texts=2 tokens_in=7 ", api.log()))
    assert "private words" not in api.log()


def test_a_large_batch_holds_up_no_query_no_stream_and_no_long_prompt_and_ends_when_its_client_leaves(api):
    """The batches would take minutes. Each of them is large enough to take most of the parsing budget."""
    documents = [f"Document {number}. " + "Some more words. " * 55 for number in range(2000)]

    def leave_after(event):
        connection = api.http.base_url.host, api.http.base_url.port
        content = json.dumps({"input": documents}).encode()
        headers = ["Host: localhost", "x-api-key: one", "Content-Type: application/json"]
        head = "\r\n".join(
            ["POST /v1/embeddings HTTP/1.1", *headers, f"Content-Length: {len(content)}", "\r\n"]
        )
        with socket.create_connection(connection) as link:
            link.sendall(head.encode() + content)
            event.wait()

    def replica_cpu_s():
        (replica,) = replicas(api, "embedding")
        return sum(replica.cpu_times()[:2])

    has_left = threading.Event()
    with ThreadPoolExecutor(6) as pool:
        try:
            began_s = replica_cpu_s()
            for _ in range(6):
                pool.submit(leave_after, has_left)
            eventually(lambda: replica_cpu_s() > began_s + 1)
            assert embed(api.bob, "a query").shape == embed(api, "the same key's query").shape
            assert len(list(api.bob.chat("hi", {"ignore_eos": True}, max_tokens=50, stream=True))) > 1
            assert api.bob.http.post("/tokenize", json={"prompt": "x" * 200_000}).json()["count"] > 200_000
            assert "texts=2000" not in api.log()
        finally:
            has_left.set()
    eventually(lambda: api.log().count("route=/v1/embeddings status=499") == 6)

    def is_idle():
        before_s = replica_cpu_s()
        time.sleep(0.5)
        return replica_cpu_s() < before_s + 0.1

    eventually(is_idle, 20)
    assert "Traceback" not in api.log()


def replicas(api, name, root=None):
    family = psutil.Process(root or api.process.pid).children(recursive=True)
    return [process for process in family if f"ServeReplica:default:{name}" in command_of(process)]


def test_with_neither_setting_the_routes_say_how_to_turn_them_on():
    with toy_server(limits=Limits()) as api:
        for route, body, setting in (
            ("embeddings", {"input": "a"}, f"embedding.model={EMBEDDING}"),
            ("rerank", {"query": "a", "documents": ["b"]}, f"reranking.model={RERANKING}"),
        ):
            response = api.http.post(f"/v1/{route}", json=body)
            assert response.status_code == 404 and setting in response.text


@pytest.mark.parametrize(("task", "model"), [
    ("embedding", RERANKING), ("embedding", DEFAULT_MODEL),
    ("reranking", EMBEDDING), ("reranking", DEFAULT_MODEL),
])  # fmt: skip
def test_a_model_that_was_not_trained_for_the_task_is_refused(task, model):
    with pytest.raises(ModelError, match=f"{task}.model={model} is not a model"):
        check_pooling_model(task, model, None)


def test_a_folder_that_the_library_saved_is_served_with_its_default_prompt(embedder, reranker, tmp_path):
    reranker.save(str(tmp_path / "reranker"))
    model = PoolingModel(check_pooling_model("reranking", str(tmp_path / "reranker"), 1))
    pairs = [(QUERY, TEXTS[0])]
    np.testing.assert_allclose(model.compute(pairs, 512), reranker.predict(pairs), atol=1e-4)

    prompted = SentenceTransformer(
        str(weights_path(EMBEDDING)), prompts={"q": "two words "}, default_prompt_name="q"
    )
    prompted.save(str(tmp_path / "embedder"))
    model = PoolingModel(check_pooling_model("embedding", str(tmp_path / "embedder"), 1))
    assert model.count_tokens(["one"]) == [5]
    np.testing.assert_allclose(model.compute(["one"], 256), embedder.encode(["two words one"]), atol=1e-5)
    with pytest.raises(ModelError):
        check_pooling_model("embedding", str(tmp_path / "reranker"), 1)


@pytest.mark.slow
def test_the_model_runs_on_the_sbs_node_and_chat_outlives_it(tiny):
    with ray_nodes({"SBS": 1}, {"MBS": 1}) as nodes:
        settings = {"verify.model": tiny.verify, "embedding.model": EMBEDDING, "recovery_s": 10}
        with serve(settings, "--address", nodes.address) as api:
            expected = embed(api, "a")
            (replica,) = replicas(api, "embedding", os.getpid())
            os.kill(replica.pid, signal.SIGKILL)
            eventually(lambda: api.http.post("/v1/embeddings", json={"input": "a"}).status_code == 200)
            assert np.array_equal(embed(api, "a"), expected)

            (replica,) = replicas(api, "embedding", os.getpid())
            nodes.remove(*nodes.ids("SBS"))
            # A worker outlives its raylet by a moment, and answers until it exits.
            eventually(lambda: not lives(replica))
            for _ in range(2):
                response = api.http.post("/v1/embeddings", json={"input": "a"})
                assert response.status_code == 503 and "embedding model is not available" in response.text
            assert api.chat("hi", max_tokens=3).usage.completion_tokens > 0
