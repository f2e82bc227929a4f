"""Who may call the server, and what one key can learn of another's requests."""

from functools import partial

import pytest

from cluster.checking import Checking
from cluster.settings.loader import load_settings
from cluster.settings.schema import SettingsError
from deployments.api.access import Access, AccessError
from inference.loading import load_drafter, load_verifier
from inference.pair import check_pair
from inference.spec import StageSpec
from tests.inference.test_engines import needs_avx2
from tests.support.client import Client
from tests.support.models import WIDTH
from tests.support.stack import stack
from tests.support.toys import chaotic, toy_stages

KEYS = {"ann": "one", "bob": "two"}
SECRET = "The code of the safe is 4711. " * 3
WHOLE_BLOCKS = len(SECRET) // 4 * 4


def toy_server(**options):
    return stack(*toy_stages(partial(chaotic, width=WIDTH), partial(chaotic, width=WIDTH), WIDTH), **options)


def as_bob(ann):
    return Client(ann.http.base_url.port, "toy", KEYS["bob"])


def cached_tokens(api, salt=""):
    return api.complete(SECRET, {"cache_salt": salt}, max_tokens=1).usage.prompt_tokens_details.cached_tokens


def test_keys_share_no_prefix_whatever_their_salts():
    with toy_server(api_key=KEYS) as ann:
        assert [cached_tokens(ann), cached_tokens(ann)] == [0, WHOLE_BLOCKS]
        assert [cached_tokens(as_bob(ann), salt) for salt in ("", "ann", "ann ")] == [0, 0, 0]
        assert cached_tokens(as_bob(ann)) == WHOLE_BLOCKS


def test_a_key_gets_no_drafts_from_anothers_answers():
    def drafted(api):
        usage = api.complete("x", {"ignore_eos": True}, max_tokens=60).usage
        return usage.completion_tokens_details.accepted_prediction_tokens

    verifier = toy_stages(partial(chaotic, width=WIDTH), width=WIDTH)[1]
    drafter = load_drafter(StageSpec("lookup"))
    with stack(drafter, verifier, api_key=KEYS, policy="fixed-length", length=4) as ann:
        assert (drafted(ann), drafted(as_bob(ann))) == (0, 0)
        assert drafted(ann) > 30


@needs_avx2
def test_the_cache_on_disk_goes_by_the_keys_name_and_not_by_its_place_in_the_list(tiny, tmp_path):
    pair = check_pair(StageSpec("lookup"), StageSpec(tiny.verify, prefix_cache_dir=str(tmp_path)))

    def first_request_after_a_start(keys):
        with stack(load_drafter(pair.draft), load_verifier(pair.verify), api_key=keys) as api:
            return cached_tokens(api)

    starts = (KEYS, dict(reversed(KEYS.items())), None, {"ann": "rotated"})
    assert [count > 0 for count in map(first_request_after_a_start, starts)] == [False, False, False, True]


def status_for(api, host, path="/v1/models"):
    return api.http.get(path, headers={"Host": host}).status_code


def test_a_server_with_no_key_answers_only_to_its_own_names():
    with toy_server(allowed_hosts=["Box", "*.lan"]) as api:
        accepted = (
            "localhost:8000",
            "LOCALHOST.",
            "127.0.0.1",
            "[::1]:80",
            "10.0.0.7:8000",
            "box:1",
            "a.lan",
        )
        assert {status_for(api, host) for host in accepted} == {200}
        others = ("other.example:8000", "localhost.example", "127.0.0.1.example", "box.example", "lan")
        paths = ("/v1/models", "/", "/metrics", "/v1/messages")
        assert {status_for(api, host, path) for host in others for path in paths} == {403}
        assert "allowed_hosts" in api.http.post("/v1/completions", headers={"Host": "a.example"}).text


@pytest.mark.parametrize(("allowed", "status"), [((), 200), (["box"], 403)])
def test_with_a_key_any_name_will_do_unless_some_are_listed(allowed, status):
    with toy_server(api_key="secret", allowed_hosts=allowed) as api:
        assert status_for(api, "other.example") == status


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.7", "box.lan"])
def test_listening_beyond_loopback_needs_a_key_or_to_be_asked_for(host, tiny):
    args = {"verify.model": tiny.verify, "host": host}
    with pytest.raises(AccessError, match=r"no API key.*allow_unauthenticated=true"):
        Checking(args, starts_ray=False)
    for remedy in ({"api_key": "k"}, {"api_keys": "ann=k"}, {"allow_unauthenticated": "true"}):
        assert Checking(args | remedy, starts_ray=False).result().settings.host == host


@pytest.mark.parametrize(("args", "variables"), [
    ({"api_key": None}, {"TANDEM_API_KEY": "secret"}),
    ({}, {"TANDEM_API_KEY": ""}),
    ({}, {"TANDEM_API_KEY": " \n"}),
    ({}, {"TANDEM_API_KEYS": ""}),
    ({}, {"TANDEM_API_KEYS": ","}),
])  # fmt: skip
def test_an_empty_key_is_an_error_both_in_the_settings_and_on_the_gateways_node(args, variables):
    with pytest.raises(SettingsError, match="api_key"):
        load_settings(args, variables)
    with pytest.raises(AccessError, match="TANDEM_API_KEY"):
        load_settings(args, {}).access.with_keys_from(variables)


def test_the_gateways_node_adds_its_keys_and_a_secret_may_end_with_a_newline():
    access = Access().with_keys_from({"TANDEM_API_KEY": "secret\n", "TANDEM_API_KEYS": "ann=one"})
    assert access.keys.keys() == {"default", "ann"}
    with toy_server(api_key={"ann": "one"} | access.keys) as api:
        port = api.http.base_url.port
        assert [status_for(Client(port, "toy", key), "box") for key in ("secret", None)] == [200, 401]
