"""All the settings of a study. A default never changes, because runs store only what differs from it."""

from typing import Self

from pydantic import (
    Field,
    model_validator,
)

from distheat.settings.compute import ComputeSettings, TrackingSettings
from distheat.settings.data import ClimatologySettings, DataSettings, Splits
from distheat.settings.fields import Int, Section
from distheat.settings.model import LEADS, InferSettings, ModelSettings, SearchSettings, TrainSettings
from distheat.settings.verify import EvaluateSettings, EventSettings, TuneSettings


class Settings(Section):
    seed: Int = Field(default=0, ge=0, lt=2**31)
    data: DataSettings = Field(default_factory=DataSettings)
    splits: Splits = Field(default_factory=Splits)
    climatology: ClimatologySettings = Field(default_factory=ClimatologySettings)
    event: EventSettings = Field(default_factory=EventSettings)
    model: ModelSettings = Field(default_factory=ModelSettings)
    train: TrainSettings = Field(default_factory=TrainSettings)
    infer: InferSettings = Field(default_factory=InferSettings)
    tune: TuneSettings = Field(default_factory=TuneSettings)
    evaluate: EvaluateSettings = Field(default_factory=EvaluateSettings)
    compute: ComputeSettings = Field(default_factory=ComputeSettings)
    tracking: TrackingSettings = Field(default_factory=TrackingSettings)
    search: SearchSettings = Field(default_factory=SearchSettings)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.train.batch_size % self.train.workers:
            raise ValueError(
                f"train.batch_size ({self.train.batch_size}) is the global batch, "
                f"so it must be a multiple of train.workers ({self.train.workers})"
            )
        if self.tune.lead + self.event.spell_days - 1 > LEADS:
            raise ValueError(
                f"a spell of {self.event.spell_days} days that begins at tune.lead {self.tune.lead} "
                f"ends after day {LEADS}; shorten the spell or the lead"
            )
        return self
