"""The draft stage, and its sources of draft tokens."""
