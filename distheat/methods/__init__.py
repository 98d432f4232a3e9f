"""The methods that turn an ensemble into one score for each case, one file for each.

`settings/methods.py` lists the built-in ones, and `power.py` is the paper's equation 1. `method.py` defines a
method, `forecasts.py` its input, and `kernels.py` the arithmetic that several share. `user.py` wraps a user's
own code. Methods that are fitted to the ensemble summary, such as EMOS, are in `postprocess/`.
"""
