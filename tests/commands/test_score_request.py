import pytest

from distheat.commands.score_request import parse_request
from distheat.core.errors import UserError
from distheat.settings.loading import load_settings
from distheat.settings.schema import Settings
from tests.readers.forecasts.ensembles import ensemble, opened, paired, saved

FLAGS = {"validation": "2006:2009", "test": "2010:2014", "climatology": "2002:2005"}


def test_flags_and_overrides_reach_the_settings():
    overrides = ["event={tail: cold, spell_days: 9}", "climatology.trend=true", "seed=3", "tracking.name=a"]
    request = parse_request("f.nc", overrides, quantiles="0.9, 0.8", powers="5,1", **FLAGS)
    settings = request.settings
    assert (settings.tune.quantiles, settings.tune.powers) == ((0.8, 0.9), (1, 5))
    assert (settings.event.tail, settings.climatology.trend, settings.seed) == ("cold", True, 3)
    assert request.lead is None
    assert not {"model", "train", "splits"} & set(request.applied_settings())
    assert request.applied_settings()["infer"] == {"mirrored": False, "workers": None}


@pytest.mark.parametrize(
    ("overrides", "flags", "message"),
    [
        ([], {"test": "2009:2014"}, "validation period .* overlap"),
        ([], {"climatology": "2014:2020"}, "climatology period .* overlap"),
        ([], {"validation": "2006-2009"}, "--validation: .* neither a year nor a date"),
        ([], {"anomalies": True}, "either --climatology"),
        ([], {"climatology": None}, "either --climatology"),
        ([], {"quantiles": "90"}, "for 90% write 0.9"),
        ([], {"powers": "0.5,2"}, "at least 1"),
        ([], {"powers": ",".join(map(str, range(1, 2000)))}, "at most 1000"),
        (["tune.powers=[1]"], {"powers": "2"}, "the same setting"),
        (["event.tial=cold"], {}, "Did you mean 'event.tail'"),
        (["train.max_steps=100000"], {}, "train.max_steps does not apply"),
        (["data={face_size: 16}"], {}, "data.face_size does not apply"),
        (["splits.test=2011"], {}, "Use --validation and --test"),
        (["climatology.trend=true"], {"climatology": None, "anomalies": True}, "with --anomalies"),
        (["event.thresholds=empirical"], {"climatology": None, "anomalies": True}, "Give --climatology"),
        ([__file__], {}, "is a second file"),
    ],
)
def test_mistakes_need_no_file(overrides, flags, message):
    with pytest.raises(UserError, match=message):
        parse_request("f.nc", overrides, **FLAGS | flags)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("tune.lead=13", r"tune.lead \(in an override\) .* at most 12"),
        ("tune.lead=1.5", "should be a whole number"),
        ("event.spell_days=13", "event.spell_days .* at most 12"),
        ("event.spell_days=7", "ends after day 12"),
    ],
)
def test_the_network_s_leads_bind_only_a_run(override, message):
    settings = parse_request("f.nc", [override], **FLAGS).settings
    assert Settings.model_validate(settings.changed()).changed() == settings.changed() != {}
    with pytest.raises(UserError, match=message):
        load_settings("paper", [override])


@pytest.mark.parametrize(
    ("leads", "overrides", "expected"),
    [
        ((1, 7, 9), [], 7),
        ((1, 2, 3), [], 3),
        ((1, 2, 3), ["tune.lead=2"], 2),
        ((1, 2, 3), ["event.spell_days=2"], 2),
        ((1, 2, 3), ["tune={lead: 48h}"], 2),
        (range(1, 21), ["event.spell_days=13"], 7),
        (range(1, 21), ["event.spell_days=9"], 7),
        (range(1, 21), ["event.spell_days=3", "tune.lead=18"], 18),
        (range(1, 21), ["event.spell_days=3", "tune.lead=19"], "with the 2 days after it cannot be scored"),
        ((1, 2, 3), ["tune.lead=soon"], "number of days"),
        ((1, 2, 3), ["tune.lead=7"], "have the leads 1, 2, 3"),
        ((1, 3), ["event.spell_days=2"], "as many leads a day apart"),
        ((1, 2), ["evaluate.regions.north={latitude: [0, 90]}"], "needs latitudes and longitudes"),
        ((1, 2), ["data.names.leed=x"], "Did you mean 'lead'"),
    ],
)
def test_settings_must_suit_the_files(tmp_path, leads, overrides, expected):
    path = saved(paired(*ensemble(leads=leads)), tmp_path / "f.nc")
    if isinstance(expected, str):
        with pytest.raises(UserError, match=expected):
            opened(path, *overrides)
    else:
        assert opened(path, *overrides).lead == expected
