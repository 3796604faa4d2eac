"""The ``lawpal`` command line, built on Typer.

Read ``main.py`` first, which lists the commands, and then ``fitting.py`` for a typical one.
``terminal.py`` has what they all share. docs/commands.md describes them for users.

A command's docstring is its ``--help`` text. Whatever needs JAX is imported inside the commands, so
that ``--help``, ``init`` and a mistake in a config do not wait for JAX to load.
"""
