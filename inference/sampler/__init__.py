"""From logits to tokens: a request's distribution, and the rules that accept a draft."""
