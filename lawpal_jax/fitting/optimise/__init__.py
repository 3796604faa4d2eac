"""Find each unit's maximum, and the normal approximation there.

Read ``maximum.py`` first, since it runs the steps in order. ``starts.py`` chooses the starting
points, ``search.py`` and ``bfgs.py`` climb from them, and ``curvature.py`` gives the standard
errors. Other searches are for units that share parameters (``panel.py``), for models of many places
(``places.py``), for a user's optimiser (``by_optax.py``), by EM (``em.py``) and by particles
(``exact/``).

Everything here maximises. The docstring of ``lawpal_jax.fitting`` defines "unit", "position",
"bounded entry", "curvature" and "lane".
"""
