"""The samplers of a posterior, and the search for the modes at which they start.

Read ``modes`` first, and then ``nuts``.

    modes            Finds each unit's modes, and places the chains around them.
    preconditioner   The change of coordinates that makes a posterior nearly standard normal.
    transition       One iteration of NUTS or HMC.
    nuts             Runs those iterations for many chains, with warm-up and checkpoints.
    importance       Adaptive importance sampling, which is quicker for a few parameters.
    pmmh, jumps      Metropolis-Hastings on a particle filter, and its moves between modes.
    reweighting      Corrects an approximate posterior by a particle filter's likelihood.
    masses           Estimates each mode's share of the posterior's mass.

A unit is one data set. A position is the vector of its free parameters on the unconstrained scale,
with ``size`` entries, and a value is the log posterior density there. A ``factor`` is a square root
of a covariance, which is ``factor @ factor.T``.
"""
