from inference.drafter.lookup import LONGEST_MATCH, as_text, lookup
