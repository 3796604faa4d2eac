"""Many fits or likelihoods in one compilation, over devices and machines."""
