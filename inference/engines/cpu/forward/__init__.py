"""A network's whole forward pass as one compiled kernel, so that no Python runs between its steps.

`lowering` turns the steps into a `Program`, and `interpreter` has the one kernel that runs any program.
"""
