from inference.drafter.candidates import SUPPORT_SIZE, Candidates, candidates
