"""The seam behind which every network stands, built-in or a user's own.

A network is a Flax module. ``__call__(inputs, key)`` takes (face, y, x, channels) and one member's random
key, and returns that member's anomalies (face, y, x, outputs): each target's leads in turn. The cube has six
faces. A region is one face, with a margin that makes its sizes multiples of 4 (grids/domain.py).
A network may also have:

- ``share(inputs)`` and ``member(shared, key)``, the two halves of ``__call__``. What all members have in
  common is then computed once.
- ``draw_initial(path, shape, random)``, which may give a weight's first value from a NumPy generator. Where
  it gives None, and in a network without it, the weight's own Flax initialiser is used.
"""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from distheat.core.errors import UserError, did_you_mean
from distheat.core.plugins.user_code import UserCode
from distheat.grids.domain import Canvas, Domain
from distheat.grids.region import Region
from distheat.model.convolution import GATHERED, with_margin, without_margin
from distheat.model.devices import cpu_compiler_options
from distheat.model.layers import LayerContext
from distheat.settings.model import LEADS, ModelSettings
from distheat.settings.schema import Settings

Weights = dict[str, Any]

_SUBJECT = "The network"
_MOST_WITHOUT_LOOP = 2  # members in training; each adds to the time of compiling
_LARGEST_WITHOUT_LOOP = 1 << 20  # cells × width; the loop keeps several times less in memory
_FLAX_STREAMS = 0x7F1A  # folded into a member's key, for layers such as Dropout that ask Flax for theirs


@dataclass(frozen=True)
class Architecture:
    """A network on one domain, without its weights. Outside it, cells are one flat axis."""

    settings: ModelSettings
    domain: Domain
    code: UserCode | None = None  # None for a built-in network
    tiled: bool = True  # whether convolutions take their form for CPUs
    targets: int = 1

    @classmethod
    def of(cls, settings: Settings, domain: Domain) -> "Architecture":
        """The architecture of a study's network, with the convolutions that suit this process's device."""
        tiled = jax.default_backend() == "cpu"
        return cls(settings.model, domain, settings.network_code, tiled, len(settings.data.target))

    @cached_property
    def canvas(self) -> Canvas | None:
        """The region with its margin; None on the cube."""
        return Canvas.around(self.domain) if isinstance(self.domain, Region) else None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The (face, y, x) that the network computes on."""
        return (self.canvas or self.domain).shape

    @cached_property
    def module(self) -> nn.Module:
        """The Flax module, made with `model.options`. A built-in one also gets the model's settings."""
        given: dict[str, Any] = {}
        if self.code:
            kind = self.code.load()
        else:
            kind = import_module(f"distheat.model.networks.{self.settings.network}").Network
            given["settings"] = self.settings
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise self.error(
                "is not a subclass of flax.linen.Module. Name such a class, and not an instance."
            )
        known = [
            field.name for field in dataclasses.fields(kind) if field.name not in (*given, "parent", "name")
        ]
        for option in self.settings.options.keys() - known:
            choices = f" It has {', '.join(known)}." if known else " It has none."
            raise self.error(
                f"has no option {option!r} (model.options).{did_you_mean(option, known) or choices}"
            )
        with self.running():
            return kind(**given, **{name: _frozen(value) for name, value in self.settings.options.items()})

    def error(self, problem: str) -> UserError:
        """The error for a `problem` of this network, which continues a sentence that names it."""
        if self.code:
            return self.code.error(_SUBJECT, problem)
        return UserError(f"{_SUBJECT} {self.settings.network!r} {problem}")

    @contextmanager
    def running(self, sign: jax.Array | None = None) -> Iterator[LayerContext]:
        """The context for any call of the module's code. `sign` multiplies the noise that it draws."""
        with (
            self.code.running(_SUBJECT) if self.code else nullcontext(),
            LayerContext(
                self.tiled, sign, self.canvas, (self.targets, self.settings.leads)
            ).active() as context,
        ):
            yield context

    def initial_weights(self, seed: int, channels: int) -> Weights:
        """The weights before training, as NumPy arrays, for inputs with that many channels."""
        module = self.module

        def initialise(seed: jax.Array) -> dict[tuple[str, ...], jax.Array]:
            for_weights, for_noise = jax.random.split(jax.random.key(seed))
            with self.running():
                variables = module.init(for_weights, jnp.zeros((*self.shape, channels)), for_noise)
            return self._trainable(variables)

        shapes, random = jax.eval_shape(initialise, np.int32(seed)), np.random.default_rng(seed)
        draw = getattr(module, "draw_initial", lambda *_: None)
        with self.running():
            values = {path: draw(path, shapes[path].shape, random) for path in sorted(shapes)}
        if left := {path for path, value in values.items() if value is None}:
            # XLA drops what is not asked for: the draws that were replaced, and the network's own work.
            # This runs once, so optimising it would take far longer than it saved.
            rest = jax.jit(
                lambda seed: {path: value for path, value in initialise(seed).items() if path in left},
                compiler_options={"xla_backend_optimization_level": 0},
            )
            values |= jax.device_get(rest(np.int32(seed)))
        return traverse_util.unflatten_dict(values)

    def ensemble(
        self, weights: Weights, inputs: jax.Array, keys: jax.Array, chunk: int, signs: jax.Array | None = None
    ) -> jax.Array:
        """Anomalies (members, outputs, cells) from inputs (cells, channels), `chunk` members at a time.

        Each member has one of the `keys` and, if they are antithetic, one of the `signs` for its noise.
        """
        shared = self._shared(weights, inputs)
        member = partial(self._member, weights, shared)
        return jax.lax.map(
            lambda pair: member(*pair)[0], (keys, signs), batch_size=chunk if chunk > 1 else None
        )

    def training_ensemble(self, weights: Weights, inputs: jax.Array, keys: jax.Array) -> jax.Array:
        """The same members as from `ensemble`, arranged so that their gradient is fast."""
        if not self.tiled:
            return self.ensemble(weights, inputs, keys, len(keys))
        shared = self._shared(weights, inputs)

        def member(key: jax.Array) -> jax.Array:
            return self._member(weights, shared, key, None)[0]

        # A loop has to copy all that the gradient will need, which takes a CPU a third of its time.
        if len(keys) <= _MOST_WITHOUT_LOOP and len(inputs) * self.settings.width <= _LARGEST_WITHOUT_LOOP:
            return jnp.stack([member(keys[number]) for number in range(len(keys))])
        policy = jax.checkpoint_policies.save_anything_except_these_names(GATHERED)
        return jax.lax.map(jax.checkpoint(member, policy=policy, prevent_cse=False), keys)

    def compiled(self, function: Callable, **options: Any) -> Any:
        """A function that runs this network, compiled by `jax.jit` with the options for its device."""
        return jax.jit(function, compiler_options=cpu_compiler_options() if self.tiled else None, **options)

    def noise(self, weights: Weights, inputs: jax.Array, key: jax.Array) -> list[tuple[tuple[int, ...], Any]]:
        """The noise that one member draws, margin included, in the form of `LayerContext.drawn`."""
        return self._member(weights, self._shared(weights, inputs), key, None)[1].drawn

    def on_domain(self, fields: jax.Array) -> jax.Array:
        """Fields (face, y, x, channels) of the network as (cells, channels), without a region's margin."""
        if isinstance(self.domain, Region):
            fields = without_margin(fields, self.domain)
        return fields.reshape(self.domain.cells, -1)

    @property
    def _in_halves(self) -> bool:
        return all(callable(getattr(type(self.module), name, None)) for name in ("share", "member"))

    def _shared(self, weights: Weights, inputs: jax.Array) -> Any:
        fields = inputs.reshape(*self.domain.shape, -1)
        if isinstance(self.domain, Region):
            fields = with_margin(fields, self.domain)
        if not self._in_halves:
            return fields
        with self.running():
            return self.module.apply({"params": weights}, fields, method="share")

    def _member(
        self, weights: Weights, shared: Any, key: jax.Array, sign: jax.Array | None
    ) -> tuple[jax.Array, LayerContext]:
        method, streams = "member" if self._in_halves else "__call__", jax.random.fold_in(key, _FLAX_STREAMS)
        with self.running(sign) as context:
            member: Any = self.module.apply({"params": weights}, shared, key, method=method, rngs=streams)
        wanted = (*self.shape, self.targets * self.settings.leads)
        is_usual = getattr(member, "shape", None) == (*self.shape, LEADS)
        if is_usual and self.targets == 1:  # a network that was written for twelve leads serves for fewer
            member = member[..., : self.settings.leads]
        if not isinstance(member, jax.Array | np.ndarray) or member.shape != wanted:
            got = f"the shape {member.shape}" if hasattr(member, "shape") else f"a {type(member).__name__}"
            axis = "leads" if self.targets == 1 else "targets × leads"
            hint = " distheat.output_shape() gives it the numbers of targets and leads." if is_usual else ""
            raise self.error(
                f"returned {got}. It must return one array of (face, y, x, {axis}): {wanted}.{hint}"
            )
        return self.on_domain(jnp.asarray(member, jnp.float32)).T, context

    def _trainable(self, variables: Any) -> dict[tuple[str, ...], jax.Array]:
        if others := sorted(set(variables) - {"params"}):
            raise self.error(
                f"keeps variables in {others[0]!r}, and only 'params' are trained and stored. A member is "
                "computed alone, so in place of BatchNorm use LayerNorm or GroupNorm."
            )
        weights = traverse_util.flatten_dict(nn.unbox(variables.get("params", {})))
        if not weights:
            raise self.error("has no weights to train. Give it a layer, or a parameter by `self.param`.")
        for path, value in weights.items():
            if getattr(value, "dtype", None) != jnp.float32 or "/" in "".join(path):
                raise self.error(
                    f"has a weight, {'/'.join(path)}, that cannot be stored. Weights are float32 arrays, "
                    "with no / in their names; a layer may still compute in another type."
                )
        return weights


def _frozen(option: Any) -> Any:
    """An option with its lists turned into tuples, as Flax's own layers take them."""
    return tuple(map(_frozen, option)) if isinstance(option, list) else option
