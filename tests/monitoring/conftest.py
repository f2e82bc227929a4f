import pytest

from tests.support.ray_nodes import serve


@pytest.fixture(scope="package")
def api(tiny):
    settings = {
        "verify.model": tiny.verify,
        "draft.model": tiny.draft,
        "speculation.length": 3,
        "api_key": "s3cret",
    }
    with serve(settings) as client:
        client.first_samples = client.samples()
        yield client
