"""The numbers by which a fit is judged, each with its source.

Those of the gradient's check make sense only together, and stand beside it.
"""

# An estimate
# Converged means that a Newton step would gain less than this in log-likelihood. Such a step is a
# seventh of a standard error long.
LARGEST_NEWTON_GAIN = 0.01
# On a log or logit scale, a flat direction this far out, within 2% of its bound, has run into it.
AT_BOUND = 4.0
# On such a scale, an sd past this means nothing: it spans 13 powers of ten each way.
WIDEST_SD = 1000**0.5
# How far a fit may lie below a random walk, in log-likelihood for each count: before the search
# is widened, and before the user is warned. The second is a density 20 times too low.
DOUBTFUL_MISFIT = 0.5
GROSS_MISFIT = 3.0

# A posterior
# The advice of Vehtari et al. (2021), for four chains.
LARGEST_R_HAT = 1.01
LEAST_ESS = 400
# Shares of the draws. Fewer could not move a 90% interval, and only draw a warning.
MOST_DIVERGENT = 0.001
MOST_MISSED = 0.01
# A trajectory that is cut short wastes time and biases nothing, so more of those are allowed.
MOST_CUT_SHORT = 0.05
# A direction that keeps this share of the prior's variance, and moves by less than this many of
# its sds, is set by the prior.
UNINFORMED_VARIANCE = 0.7
UNINFORMED_SHIFT = 0.5

# The method
# An sd that is too small by this factor makes a 90% interval cover 81%.
TOO_NARROW = 1.25
# What a low rank may drop in log-likelihood. The moment filter is itself about this far from exact.
LARGEST_LOSS = 1.0
# Past this sd of one particle run's log-likelihood, weights and paths show the filter's own noise.
NOISIEST_RUNS = 1.5
