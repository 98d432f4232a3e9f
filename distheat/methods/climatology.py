"""Climatology: the baseline that forecasts the standard normal. It ranks no cases, so it has only errors."""

from distheat.methods.method import Method

METHOD = Method(
    name="climatology",
    label="Climatology",
    description="An anomaly of zero, with the climate's own spread. It has errors but no AUC.",
    kind="baseline",
    style=("#000000", "d", ":"),
)
