"""The default policy, which plans speculation from measured costs."""
