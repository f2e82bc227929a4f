"""The bodies of /tokenize and /detokenize, as in vLLM."""

from deployments.api.errors import ApiError
from deployments.api.schemas.body import Body, Json, Many
from deployments.api.schemas.completions import ChatCompletion, ChatMessage, Completion, TokenId
from deployments.api.schemas.structure import Tool


class TokenizeRequest(Body):
    """The body of /tokenize, which has either a prompt or messages."""

    model: str | None = None
    prompt: str | None = None
    add_special_tokens: bool = True  # This applies to a prompt. A chat template adds its own.
    messages: Many[ChatMessage] = []
    tools: Many[Tool] = []
    add_generation_prompt: bool = True
    continue_final_message: bool = False
    chat_template_kwargs: Json = {}
    return_token_strs: bool = False

    def as_completion(self) -> Completion | ChatCompletion:
        if (self.prompt is None) == (not self.messages):
            raise ApiError(400, "Give either 'prompt' or 'messages'.", "prompt")
        body_class = ChatCompletion if self.messages else Completion
        return body_class.model_validate(
            {name: value for name, value in self if name in body_class.model_fields}
        )


class DetokenizeRequest(Body):
    """The body of /detokenize."""

    model: str | None = None
    tokens: Many[TokenId]
