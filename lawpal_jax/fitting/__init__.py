"""Fitting: from a log density to an estimate or a posterior, with its diagnostics.

Read ``target/density.py`` first, for what is fitted, and then ``pipeline/fit.py``, which runs the
steps in order. ``optimise`` finds maxima, ``sample`` draws from posteriors, ``diagnose`` judges
both, and ``results`` holds them. ``batch`` fits many data sets, and ``run`` decides where.

These words have one meaning throughout:

- A "unit" is one data set. Arrays have a leading axis of units, and a single fit has one unit.
- A "panel" is a set of units that share some parameters.
- A "position" is the free parameters as one unconstrained vector of ``size`` "entries".
- A "bounded" entry is on a log or logit scale, where a move of 1 has a natural meaning.
- The "curvature" is minus the Hessian of the log density: the observed information.
- A "lane" is one of several independent computations that are vectorised together.
- A "surrogate" is a deterministic method that stands in for a particle method.
"""
