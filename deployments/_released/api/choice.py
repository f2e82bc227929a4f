from deployments.api.answer.choice import Choice, Delta, Piece
