"""Guests are drafters on machines outside the Ray cluster, which connect to a server with an invite.

The server runs `listener`, `sessions`, `link`, `relay`, `validation` and `credentials`. A guest runs `guest`,
`connect` and `download`. Both sides use `invite` and `model_bundle`.
"""
