"""The links between a verifier and its workers. inference/layers has what runs over them.

A worker runs `layer_worker`. The verifier starts from `shared_verifier`. It finds its workers through
`sources`, and holds each as a `remote_worker`. `helpers` or `parts` then gives them layers.
"""
