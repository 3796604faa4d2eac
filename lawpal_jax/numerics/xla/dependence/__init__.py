"""Which entries of a function's result can depend on which entries of its argument.

The answer is read from the traced operations, and never from values, so it holds at all values. The
moment filter uses it to work block by block, such as town by town. See "Blocks" and "Low rank" in
docs/moment.md.

Read ``rules.py`` first: it passes integer labels through one operation. ``groups.py`` passes them
through a program, and ``linear_program.py`` forwards and backwards through a linear one. With that,
``diagonal.py`` applies a Jacobian's diagonal blocks exactly, and ``within_groups.py`` does so
approximately, for groups of any shape.
"""
