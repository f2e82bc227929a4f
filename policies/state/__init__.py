"""What the scheduler knows: its sequences, its stages, and the evidence about drafts."""
