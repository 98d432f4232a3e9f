"""Adds each variable's calibrated percentiles and members, in its own units, to a forecast's Dataset."""

import re
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from distheat.readers.conventions.units import cf_units
from distheat.report.forecast.dataset import described
from distheat.report.forecast.product import Product

if TYPE_CHECKING:
    from distheat.postprocess.follower import Followed

VALUES = {"_percentiles": "percentile", "_members": "member"}  # each ending of a name, with its dimension


def with_values(product: Product, dataset: xr.Dataset, followed: "Followed", count: int) -> xr.Dataset:
    """The Dataset of a batch with `VARIABLE_percentiles`, and with `VARIABLE_members` unless `count` is 0."""
    from distheat.postprocess.members import PERCENTILES

    members, forecasts, raw = followed.members, followed.distributions, followed.joint.target
    if not forecasts:
        return dataset
    kinds = {"_percentiles": (members.percentiles(forecasts), np.array(PERCENTILES, np.int32), "percent")}
    if count:
        kinds["_members"] = members.members(forecasts, raw, count), np.arange(count, dtype=np.int32), "1"
    for ending, (values, labels, units) in kinds.items():
        dimension = VALUES[ending]
        about = {"standard_name": "realization"} if dimension == "member" else {}
        dataset = dataset.assign_coords(
            {dimension: described((dimension,), labels, dimension, units=units, **about)}
        )
        for name, own in values.items():
            variable = members.marginals[name].variable
            field = described(
                ("start", dimension, "lead", *product.places.dimensions),
                product.placed(product.at_leads(np.moveaxis(own, 1, 0), raw.leads)),
                f"calibrated {dimension}s of {variable.words}",
                units="1" if variable.is_standardised else cf_units(variable.units),
                comment="Of the single day at each lead, by EMOS."
                + " A copula ties them." * (dimension == "member"),
            )
            dataset[_legal(name, list(values)) + ending] = field if "start" in dataset.dims else field[0]
    return dataset


def _legal(name: str, names: list[str]) -> str:
    """One of the `names` as CF allows it, with a letter first: `2m_temperature` is `temperature_2m`."""

    def spelled(text: str) -> str:
        text = re.sub(r"^(\d[^_]*)_(.+)", r"\2_\1", re.sub(r"\W", "_", text, flags=re.ASCII))
        return text if text[:1].isalpha() else f"var_{text}"

    alike = [own for own in names if spelled(own) == spelled(name)]
    return spelled(name) + (f"_{alike.index(name)}" if alike.index(name) else "")
