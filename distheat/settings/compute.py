"""Where the work runs and where it is recorded. None of this changes a result."""

from typing import Annotated, Literal

from pydantic import Field

from distheat.settings.fields import Int, Real, Section, Text

STALL_SECONDS = 3600


class ComputeSettings(Section):
    """The section `compute`: the cluster, the devices and the time limits."""

    address: Text | None = None
    device: Literal["auto", "cpu", "gpu"] = "auto"
    cores: Annotated[Int, Field(ge=1)] | None = None
    memory_gb: Annotated[Real, Field(ge=1, le=1e6)] | None = None
    chunk: Annotated[Int, Field(ge=1)] | None = None
    scratch_gb: Real = Field(default=8, ge=0, le=1e6)
    retries: Int = Field(default=3, ge=0, le=100)
    wait_seconds: Real = Field(default=900, gt=0)
    stall_seconds: Real = Field(default=STALL_SECONDS, gt=0)


class TrackingSettings(Section):
    """The section `tracking`: the MLflow store, experiment and run name."""

    uri: Text | None = None
    experiment: Text = "distheat"
    name: Text | None = None
