"""What a forecaster asks first: how skilful the probabilities are, to which lead, and which method to use.

The method is the one that validation chose. The test period only says how it did.
"""

from typing import Any

import numpy as np

from distheat.verify.encoding import by_quantile, plain
from distheat.verify.postprocessing.fitted import Fits, candidates
from distheat.verify.tables.methods import Skill


def advice(skill: Skill, fits: Fits) -> dict[str, Any]:
    """The key `advice` of `summary.json`. A study with no blend is advised on the power mean."""
    study, leads = skill.period.plan.study, np.array(skill.period.plan.leads, float)
    blend = next((method for method in study.methods if method.blends), None)
    name = blend.name if blend else "power"
    row, scored = skill.names.index(name), skill.period.cases()[1][:, 0] > 0
    # The last of the unbroken run of leads, from the first, whose interval lies above zero.
    clear = np.logical_and.accumulate(skill.each.low[row][scored] > 0).sum(axis=0)
    known = np.isfinite(skill.each.ri[row])
    shares = known / np.where(known.any(axis=0), known.sum(axis=0), np.nan)

    def over_leads(values: np.ndarray) -> np.ndarray:
        return (np.where(known, values[..., row, :, :], 0) * shares).sum(axis=-2)

    gain = skill.over("power").combined(over_leads).interval()
    found = {
        "method": name,
        "skilful_leads": by_quantile(study.quantiles, clear.tolist()),
        "skilful_to": by_quantile(
            study.quantiles, (plain(leads[scored][n - 1]) if n else None for n in clear)
        ),
        "skill_over_power": by_quantile(study.quantiles, map(plain, gain.ri)),
        "skill_over_power_interval": by_quantile(study.quantiles, map(plain, np.c_[gain.low, gain.high])),
    }
    if blend:
        names, weights = [one.name for one in candidates(study, blend)], fits.choices[name].weights[scored]
        mixes = (dict(zip(names, own.tolist(), strict=True)) for own in weights.mean(axis=0))
        found["weights"] = by_quantile(study.quantiles, mixes)
    return found
