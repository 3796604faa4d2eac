"""What is fitted: the space of the parameters, and a log density over it.

Read ``density.py`` first, and then ``space.py``. ``stack.py`` joins the densities of many units,
and ``evaluation.py`` compiles them into the ``Evaluator`` that optimisers and samplers call.
"""
