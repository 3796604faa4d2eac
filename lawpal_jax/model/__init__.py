"""Compartmental models: their declaration, their dynamics, and their simulation.

Read ``parts.py`` first, for the pieces that a user declares, and then ``declaration.py``, whose
``Model`` holds them. ``structure.py`` resolves a declaration into named arrays, ``dynamics.py``
moves those arrays through one step, and ``stochastic.py`` and ``simulation.py`` do so at random.
The sub-packages hold the observation laws (``reporting``), process noise (``noise``), reproduction
numbers (``reproduction``), counterfactuals (``paths``), and the test of whether two models are the
same (``identity``).

These words have one meaning throughout.

- A *step* is the time from one possible report to the next. It has one or more *sub-steps*.
- A *stratum* is an axis, such as age, and its *labels* are the entries along it. A *cell* is one
  entry of a compartment's array.
- A *flow* is a movement of people as the user declares it. It resolves into one or more
  *transfers*, each of which is one array with one source and one target.
- A *stream* is a series of reports. Its *true count* is the number of events or people behind a
  report, and its *law* is the report's distribution given that count. A *window* is the period over
  which an incidence stream sums.
- A *real* compartment holds a real-valued *amount*, and not whole people.
- *Demographic stochasticity* is the randomness of which individuals move, given the rates. *Process
  noise* is randomness in the rates themselves.
- A *held value* is computed from the state at a step's start, and stays fixed through that step.
- *Drivers* are the covariates and the noise of each sub-step, which rates read from ``p``.
- A *fault* is an invalid value that compiled code met. Such code cannot raise, so it sets a flag
  under the error's text, the *complaint*, for the caller to raise later.
"""
