"""Tries a network on made-up inputs, so that its mistakes show before any data are prepared."""

import jax
import numpy as np

from distheat.grids.domain import Domain
from distheat.model.architecture import Architecture
from distheat.model.forecaster import input_channels, member_keys
from distheat.settings.schema import Settings


def try_network(settings: Settings, domain: Domain, fields: int) -> None:
    """Raises UserError if the network could not train or forecast on `fields` daily input fields."""
    architecture, channels = Architecture.of(settings, domain), input_channels(settings.model, fields)
    weights, keys = architecture.initial_weights(settings.seed, channels), member_keys(jax.random.key(0), 2)
    inputs = jax.device_put(np.random.default_rng(0).standard_normal((domain.cells, channels), np.float32))

    if settings.infer.mirrored and not jax.eval_shape(
        lambda weights: [noise for _, noise in architecture.noise(weights, inputs, keys[0])], weights
    ):
        raise architecture.error(
            "draws no noise through distheat.PerlinNoise or distheat.NormalNoise, so mirrored members would "
            "be copies of each other. Use those layers, or set infer.mirrored=false."
        )
    if architecture.code is None:
        return
    members = jax.jit(lambda weights, inputs: architecture.ensemble(weights, inputs, keys, 1))
    if not np.isfinite(members(weights, inputs)).all():
        raise architecture.error(
            "returned NaN or infinity for ordinary inputs. They are standardised, so half are negative: look "
            "for a logarithm, a square root or a division."
        )
    with architecture.running():
        jax.eval_shape(jax.grad(lambda weights: members(weights, inputs).sum()), weights)
