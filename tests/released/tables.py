"""What must stay of a released study's tables when its command is run again."""

import pandas as pd

FITTED = ("emos", "emos_running", "best")  # they have more predictors and parts than they had
_KEYS = ("split", "method", "rival", "group", "name", "claim", "of", "term", "quantile", "lead")
_KEYS += ("first_lead", "last_lead", "bin", "rank", "cost_loss", "members", "degree", "step")
_KEYS += ("event", "subset", "probability", "latitude", "longitude", "variable")
_WITHOUT_METHODS = ("sweep", "roughness", "spectrum", "training", "event_sweep", "episodes")
_WORDS = ("verdict", "size", "evidence")
_GAINS = ("ri", "ri_power", "ri_power_lead", "estimate")  # in per cent, which magnifies an AUC's rounding


def assert_tables_are_kept(before, after, revised=FITTED, atol=1e-6):
    """Every row and column is still there, with its numbers unless they are of a `revised` method."""
    for name, then in before.items():
        now = after[name]
        assert list(now.columns[: len(then.columns)]) == list(then.columns), name
        if name in _WITHOUT_METHODS:
            pd.testing.assert_frame_equal(now[then.columns], then, atol=atol, obj=name)
            continue
        keys = [key for key in _KEYS if key in then]
        then, now = (table.round({"latitude": 6, "longitude": 6}) for table in (then, now))
        now = then[keys].merge(now, how="left", on=keys, validate="1:1", indicator=True)
        assert (now["_merge"] == "both").all(), name
        same = [column for column in then if column not in _WORDS and "over_best" not in column]
        kept = ~then.filter(["method", "rival"]).isin(revised).any(axis=1) & (name != "blend")
        for column in same:
            pair = now.loc[kept, column], then.loc[kept, column]
            pd.testing.assert_series_equal(*pair, atol=atol * (300 if column in _GAINS else 1), obj=name)
