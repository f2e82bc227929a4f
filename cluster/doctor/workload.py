"""The prompts on which the doctor compares drafts."""

from collections.abc import Sequence

from inference.models.sources.locate import locate
from inference.models.tokenizer import load_tokenizer
from inference.pair import Pair
from protocol.messages import Request, Sampling

OUTPUT_TOKENS = 64
_MAX_PROMPTS = 6


def tokenised(texts: Sequence[str], pair: Pair) -> list[list[int]]:
    """Returns the tokens of a few prompts from throughout the list, in the chat template if there is one."""
    tokenizer = load_tokenizer(pair.verify.model, locate(pair.verify.model, weights=False))
    count = min(len(texts), _MAX_PROMPTS)
    prompts = []
    for text in (texts[index * len(texts) // count] for index in range(count)):
        if tokenizer.chat_template:
            chat = [{"role": "user", "content": text}]
            prompts.append(tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"])
        else:
            prompts.append(tokenizer.encode(text))
    return prompts


def requests(prompts: list[list[int]], pair: Pair, salt: str) -> list[Request]:
    """Returns greedy requests. Their salt keeps one run from finding another's text in a cache."""
    return [
        Request(
            0,
            prompt,
            OUTPUT_TOKENS,
            Sampling(prompt_length=len(prompt), cache_salt=salt.encode()),
            list(pair.end_tokens),
        )
        for prompt in prompts
    ]
