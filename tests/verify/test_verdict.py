import pandas as pd
import pytest

from distheat.verify.tables.verdict import RIVALS, verdict


@pytest.mark.parametrize(
    ("kinds", "words"),
    [
        (["better"] * 2, "beats the ensemble mean at every quantile"),
        (["worse"] * 2, "loses to the ensemble mean at every quantile"),
        (["no clear difference"] * 2, "does not clearly differ from the ensemble mean at any quantile"),
        (["better", "worse"], "; loses to it at q = 0.9 "),
    ],
)
def test_the_words_leave_no_doubt_about_the_quantiles(kinds, words):
    rows = pd.DataFrame({"quantile": [0.8, 0.9], "verdict": kinds, "ri": 1.0, "ri_low": 0.0, "ri_high": 2.0})
    assert words in verdict(pd.concat(rows.assign(rival=rival) for rival in RIVALS))[0]
