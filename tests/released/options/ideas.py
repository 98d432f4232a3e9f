"""A user's network and method, as the archives beside this file knew them. Any edit changes their digest."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

import distheat


class Small(nn.Module):
    @nn.compact
    def __call__(self, inputs, key):
        noise = distheat.PerlinNoise(channels=2, frequencies=(2,))(key, inputs)
        x = distheat.HaloConv(4)(jnp.concatenate([inputs, noise], axis=-1))
        return nn.Dense(12)(nn.gelu(nn.LayerNorm()(x)))


class Unbiased:
    def sums(self, cases, truth):
        errors = np.nanmean(cases.members, axis=1) - truth
        return {
            "errors": np.bincount(cases.site, errors, cases.sites),
            "cases": np.bincount(cases.site, minlength=cases.sites),
        }

    def fit(self, sums):
        return {"bias": sums["errors"] / (sums["cases"] + 1)}

    def score(self, cases, threshold):
        return np.nanmean(cases.members, axis=1) - self.state["bias"][cases.site]
