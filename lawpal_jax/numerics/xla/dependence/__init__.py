"""Which entries of a function's result can depend on which entries of its argument.

The answer is read from the traced operations, and never from values, so it holds at all values.
"""
