"""Networks as users write them, right and wrong."""

import flax.linen as nn
import jax
import jax.numpy as jnp

import distheat


class Linear(nn.Module):
    """Its members are the inputs times a kernel, plus a bias, plus scaled white noise."""

    @nn.compact
    def __call__(self, inputs, key):
        scale = self.param("scale", nn.initializers.ones, ())
        return nn.Dense(12)(inputs) + scale * distheat.NormalNoise()(key, (*inputs.shape[:-1], 12))


class Ordinary(nn.Module):
    """Only Flax's own layers, with a learnt field and dropout for noise."""

    sizes: tuple = (4,)

    @nn.compact
    def __call__(self, inputs, key):
        x = inputs + self.param("field", nn.initializers.constant(3.0), inputs.shape)
        for size in self.sizes:
            x = nn.Dropout(0.3, deterministic=False)(nn.LayerNorm()(nn.Conv(size, (3, 3))(x)))
        return nn.Dense(12)(x)


class AnyOutputs(nn.Module):
    @nn.compact
    def __call__(self, inputs, key):
        targets, leads = distheat.output_shape()
        return nn.Dense(targets * leads)(inputs)


class ElevenLeads(nn.Module):
    @nn.compact
    def __call__(self, inputs, key):
        return nn.Dense(11)(inputs)


class Logarithm(nn.Module):
    @nn.compact
    def __call__(self, inputs, key):
        return nn.Dense(12)(jnp.log(inputs))


class Raises(nn.Module):
    @nn.compact
    def __call__(self, inputs, key):
        return distheat.HaloConv(12)(inputs[0])


class Batched(nn.Module):
    @nn.compact
    def __call__(self, inputs, key):
        return nn.Dense(12)(nn.BatchNorm(use_running_average=True)(inputs))


class NoWeights(nn.Module):
    def __call__(self, inputs, key):
        return jax.random.normal(key, (*inputs.shape[:-1], 12))


def function(inputs, key):
    return inputs
