"""Names the small trained models that `make test` needs. Run as a program, it fetches them."""

from inference.models.sources.resolve import DEFAULT_MODEL, weights_path
from inference.pooling.spec import EXAMPLES, check_pooling_model, download

EMBEDDING, RERANKING = EXAMPLES["embedding"], EXAMPLES["reranking"]

if __name__ == "__main__":
    weights_path(DEFAULT_MODEL)
    for task, name in EXAMPLES.items():
        download(check_pooling_model(task, name, threads=None))
