"""Fit many data sets, called units, in one compilation, over cores, devices and machines.

``fit_batch``, in ``workflow/batch.py``, puts these parts together. Read ``units`` first, and then
``jobs``. See docs/batches.md.

    units, per_unit   Check the units' data, and the parameter values that differ by unit.
    layout            Decides how many units go into a chunk, which is one piece of work.
    jobs              Fits one chunk.
    outcomes          What is kept of each unit's fit.
    result, lazy      The batch's result, whose dicts are made only when they are asked for.
    inputs            The stored inputs, and one unit's whole result, rebuilt from those.
    folder, resuming  Save the work as it goes, and resume from it.
"""
