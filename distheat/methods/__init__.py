"""The methods that turn an ensemble into one score for each case, one file for each built-in method.

`settings/methods.py` lists them. `seam/` is the interface that they share with a user's own methods, and
`kernels/` holds the arithmetic that several of them need, and `fitted/` what EMOS needs. `power.py` is the
paper's equation 1.
"""
