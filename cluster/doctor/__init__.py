"""`tandem doctor`: it checks a start, compares the drafts, and simulates a second machine."""
