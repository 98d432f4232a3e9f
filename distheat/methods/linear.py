"""The linear baseline: regression on the network's inputs. `data/linear.py` fits it."""

import jax

from distheat.methods.forecasts import Chunk
from distheat.methods.method import Method


def score(chunk: Chunk) -> jax.Array:
    """The regression's forecast of each case, which the source of the cases makes from the archive."""
    return chunk.baseline(METHOD.name)


METHOD = Method(
    name="linear",
    label="Linear regression",
    description="A regression on the site's last four anomalies, and on the leading modes of every input.",
    score=score,
    kind="baseline",
    style=("#6B4C9A", "p", "-."),
)
