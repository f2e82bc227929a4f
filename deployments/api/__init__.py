"""The HTTP API, which is compatible with OpenAI's and Anthropic's."""
