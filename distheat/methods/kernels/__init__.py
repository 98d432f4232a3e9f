"""Arithmetic on members that several methods share, compiled by JAX for the CPU or the GPU."""
