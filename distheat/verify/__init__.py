"""Verification: from members and truth to scores, tuned powers, intervals and probabilities.

Workers reduce forecasts to additive `statistics` in `accumulate`, and `finish` turns their totals into the
`results`. `paper/` answers the paper's own questions, and `api` holds the public functions on arrays.
"""
