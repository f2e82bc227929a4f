"""Turns logits into tokens: a request's distribution, and the rules that accept a draft."""
