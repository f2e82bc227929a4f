"""Runs some of the verify model's layers on other machines, which are called workers.

A *helper* reads prompts ahead of a verifier that has the whole model: see `helper` and `helped_verifier`. A
*part* holds layers that the verifier lacks: see `pipeline`. deployments/layers has the links to both.
"""
