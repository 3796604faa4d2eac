"""What a fit returns, and how it is stored.

Read ``result`` first. The public classes in ``workflow/fits.py`` inherit from its classes.

    result           One unit's estimate or posterior, as plain values.
    estimates        The estimates of many units, as arrays.
    pointwise        Each report time's log-likelihood.
    inference_data   A result as labelled arrays, for ArviZ.
    netcdf           Writes a result to a file, and reads it back.
    same_model       Checks that a loaded result is given the model that was fitted.
"""
