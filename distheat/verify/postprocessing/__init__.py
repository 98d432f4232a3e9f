"""Calibrated probabilities for every method, and the fitted methods: EMOS and the best blend.

The one pass over a period's members leaves a digest of each case. The fitted methods are fitted to, and then
scored from, those digests, so no member is read or computed twice.
"""
