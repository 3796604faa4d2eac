"""Models of places that infect each other.

``measles.py`` and ``measles_coupled.py`` couple towns through the force of infection, and
``china.py`` moves people between cities. Read ``measles_coupled.py`` first, after ``../he2010.py``,
which it extends. docs/places.md explains how such models are declared and fitted.
"""
