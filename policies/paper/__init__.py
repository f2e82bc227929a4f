"""Zhu, Chen, Zhao, Shin and Nallanathan, "Efficient LLM Inference over Heterogeneous Edge
Networks with Speculative Decoding". docs/design/paper.md lists where this departs from the text."""
