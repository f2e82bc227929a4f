"""The bodies of /v1/embeddings, as OpenAI has it, and of /v1/rerank, as vLLM and Cohere have it."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from deployments.api.errors import ApiError
from deployments.api.schemas.body import Body, Json, Many
from protocol.pooling import MODELS_LIMIT, PoolingRequest


class _PoolingBody(Body):
    model: str | None = None
    truncate_prompt_tokens: Annotated[int, Field(ge=MODELS_LIMIT)] | None = None

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        if fields.get("truncate_prompt_tokens") == 0:
            raise ApiError(400, "'truncate_prompt_tokens' must be -1, or above 0.", "truncate_prompt_tokens")


class EmbeddingRequest(_PoolingBody):
    input: str | Annotated[Many[str], Field(min_length=1)]
    dimensions: PositiveInt | None = None
    encoding_format: Literal["float", "base64"] = "float"

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        super()._preprocess(fields)
        given = fields.get("input")
        # Clients that send ids make them with OpenAI's tokenizer. To this model they would mean other words.
        if isinstance(given, list) and given and isinstance(given[0], int | list):
            raise ApiError(
                400,
                "'input' must be text, not token ids. In LangChain, set check_embedding_ctx_length=False.",
                "input",
            )

    def as_request(self, client: int) -> PoolingRequest:
        texts = [self.input] if isinstance(self.input, str) else self.input
        return PoolingRequest(texts, client, cut_to=self.truncate_prompt_tokens, dimensions=self.dimensions)


class Document(Body):
    text: str


class RerankRequest(_PoolingBody):
    query: str
    documents: Many[str | Document]
    top_n: NonNegativeInt = 0  # With 0, all documents are returned.
    return_documents: bool = True
    max_tokens_per_doc: NonNegativeInt = 0

    def as_request(self, client: int) -> PoolingRequest:
        texts = [document if isinstance(document, str) else document.text for document in self.documents]
        # A request that has its documents cut has asked for them to fit the model too.
        cut_to = self.truncate_prompt_tokens or (MODELS_LIMIT if self.max_tokens_per_doc else None)
        return PoolingRequest(texts, client, self.query, cut_to, self.max_tokens_per_doc or None)
