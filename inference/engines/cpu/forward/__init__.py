"""A network's forward pass, compiled whole: no Python runs between its steps.

`lowering` turns the steps into a table, and `interpreter` is the one kernel that runs any such table.
"""
