"""Turns each of the planner's mechanisms off in turn, and measures what that loses."""
