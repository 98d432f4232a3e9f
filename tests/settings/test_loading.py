import codecs
import glob
import pickle
import subprocess
import sys

import pytest
import yaml

from distheat.core import limits
from distheat.core.errors import UserError
from distheat.settings.data import ERA5
from distheat.settings.loading import load_settings, preset_names, settings_yaml, with_overrides
from distheat.settings.schema import Settings

SAMPLE = """\
# Zürich, 30 °C
data:
  source: simulated
  face_size: 8
splits:
  train: 2000:2005
  validation: [2006-01-01, 2007-06-30]
  test: 2008
train:
  learning_rate: 3e-4
  max_steps: 010
tracking:
  name: Zürich
"""


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        path = tmp_path / "settings.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(str(path), overrides)

    return load


def test_a_partial_file_takes_the_papers_values_for_the_rest(load):
    settings = load("train:\n  max_steps: 5\nmodel:\n")
    assert settings.changed() == {"train": {"max_steps": 5}}
    assert (settings.data.source, settings.model.width, settings.infer.members) == ((ERA5,), 32, 50)
    assert load("# nothing\n", "seed=0") == load_settings(None) == Settings()


def test_numbers_and_dates_mean_what_they_look_like(load):
    settings = load(SAMPLE)
    assert settings.splits.train.ends() == ["2000-01-01", "2005-12-31"]
    assert settings.splits.validation.ends() == ["2006-01-01", "2007-06-30"]
    assert (settings.train.learning_rate, settings.train.max_steps) == (0.0003, 10)
    assert load("splits:\n  train: 10:20").splits.train.ends() == ["0010-01-01", "0020-12-31"]
    assert load("train: {max_steps: 1e4, patience: 1_000}").train.changed() == {
        "max_steps": 10_000,
        "patience": 1000,
    }
    assert load("climatology: {trend: yes}").climatology.trend is True


@pytest.mark.parametrize("name", ["no", "1.10", "010", "1e3", "2015-06-30", "12:30", "0x10", "=1+1", "<b>"])
def test_text_stays_as_typed(load, name):
    assert load(f"tracking:\n  name: {name}\n").tracking.name == name
    assert load_settings(None, [f"tracking.name={name}"]).tracking.name == name


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + SAMPLE.encode(),
        SAMPLE.encode("utf-16"),
        SAMPLE.encode("utf-16-be"),
        SAMPLE.encode("cp1252"),
        SAMPLE.replace("\n", "\r\n"),
        SAMPLE.replace("\n", "\r"),
        SAMPLE.replace("\n", "  \n\n"),
        SAMPLE.replace("  ", "\xa0\xa0").replace(": ", ":\xa0"),
        f"---\n{SAMPLE}---\n",
        SAMPLE + "\x1a",
    ],
    ids=range(10),
)
def test_files_as_people_save_them(load, content):
    assert load(content) == load(SAMPLE)
    assert load(content).tracking.name == "Zürich"


def test_dotted_keys_aliases_and_merges_in_a_file(load):
    settings = load(
        "train.max_steps: 7\n"
        "evaluate:\n  regions:\n"
        "    St. Louis: &box {latitude: [30, 45], longitude: [-100, -80]}\n"
        "    2003: {<<: *box, latitude: [0, 10]}\n"
    )
    assert settings.train.max_steps == 7
    assert settings.evaluate.regions["St. Louis"].latitude == (30, 45)
    assert settings.evaluate.regions["2003"].changed() == {"latitude": [0, 10], "longitude": [-100, -80]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("train: {max_step: 5}", r"'train.max_step' \(in .*settings.yaml\). Did you mean 'train.max_steps'"),
        ("trian: {max_steps: 5}", "Did you mean 'train'"),
        ("trian.workers: 2", r"Did you mean 'train.workers'\?"),
        ("model: {face_size: 8}", "Did you mean 'data.face_size'"),
        ("members: 8", "Did you mean 'train.members' or 'infer.members'"),
        ("train: {seed: 1}", "Did you mean 'seed'"),
        ("tune: {zzz: 1}", "The choices are lead, quantiles, powers"),
        ("evaluate: {regions: {a: {lattitude: [0, 1]}}}", "Did you mean 'evaluate.regions.a.latitude'"),
        ("seed: 1\nseed: 2", "line 2: 'seed' appears twice"),
        ("train: {patience: 1}\ntrain.patience: 2", "train.patience is set twice"),
        ("tune: {quantiles: [0.5, 90]}", r"tune.quantiles .* for 90% write 0.9\."),
        ("data: {face_size: 100000}", "data.face_size .* at most 1,024, but is 100000"),
        ("data: {face_size: 10}", "multiple of 4"),
        ("data: {face_size: true}", "not true or false"),
        ("data: {face_size: }", "whole number, but is empty"),
        ("data: {inputs: []}", "data.inputs .* at least 1, but holds 0"),
        ("data: {daily: Maxi}", "Did you mean 'max'"),
        ("train:\n  learning_rate: 0,001", "with a point"),
        ("train: {learning_rate: 1e999}", "finite number, but is 1e999"),
        ("splits: {train: [1990, 2010]}", r"train \(1990-01-01 to 2010-12-31\) and validation .* overlap"),
        ("splits: {test: [01/02/2015, 2018]}", "splits.test .* neither a year nor a date"),
        ("train: {workers: 3}", r"^train.batch_size \(8\)"),
        ("evaluate: {references: {a: {anonymous: true}}}", "evaluate.references.a .* needs a 'source'"),
        ("evaluate: {references: {a: }}", "evaluate.references.a .* is empty"),
        ("evaluate: {linear: true, references: {linear: {source: a.zarr}}}", "is a built-in method"),
        ("evaluate: {regions: {a: {latitude: [3]}}}", "latitude .* needs two values"),
        ("search: {space: {model.width: 4}}", "search.space.model.width .* list in brackets"),
        ("search: {space: {model.width: {low: 4, high: 2}}}", "low must be less than high"),
        ("train:\n  max_steps:5", "train .* a space after each colon"),
        ("- seed", "should hold `key: value` pairs"),
        ("train:\n\tmax_steps: 5", "line 2.* not tabs"),
        ("data:\n  source: *.nc", "line 2.* single quotes"),
        ("", "holds no settings"),
        ("```yaml\nseed: 1\n```", "Markdown fence"),
        ("seed: [1", "not valid YAML"),
        ("seed: 1\n---\nseed: 2", "second document"),
        ("seed: !!python/name:os.getcwd x", "tag .* is not supported"),
        ("seed: &a [*a]", "refers to nothing"),
        ("seed: \x07", "not valid YAML"),
        (b"\x89HDF\r\n\x1a\n\0\0", "holds data, not settings"),
    ],
)
def test_a_mistake_gets_one_plain_message(load, content, message):
    with pytest.raises(UserError, match=message) as raised:
        load(content)
    assert "\n" not in str(raised.value)


def test_limits(load):
    with pytest.raises(UserError, match="limit of 1 MiB"):
        load("#" * (limits.SETTINGS_BYTES + 1))
    with pytest.raises(UserError, match="nest"):
        load("seed: " + "[" * 100_000)
    doubling = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
    with pytest.raises(UserError, match="limit of 100,000"):
        load(doubling)


def test_a_missing_file_or_mistyped_preset_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "summer.yaml").write_text("seed: 1")
    for config, message in {
        "dmeo": "'dmeo'. Did you mean 'demo'",
        "sumer.yaml": "Did you mean 'summer.yaml'",
        "no/such.yaml": "'no/such.yaml'. The presets are demo, era5-small, paper",
        "seed=1": "is an override",
        ".": "Is a directory",
    }.items():
        with pytest.raises(UserError, match=message):
            load_settings(config)


def test_presets_load_even_beside_a_run_folder_of_the_same_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo").mkdir()
    assert preset_names() == ["demo", "era5-small", "paper", "paper-loss"]
    assert load_settings("demo").data.source == ("simulated-zones",)
    assert load_settings("paper").data.face_size == 48
    assert load_settings("paper-loss") == load_settings("paper", ["train.loss=paper", "train.members=50"])


def test_overrides_apply_in_order_and_keep_the_rest(load):
    settings = load(
        SAMPLE + "evaluate: {references: {a: 'gs://b/a.zarr', b: 'gs://b/b.zarr'}}",
        "seed=1",
        "seed=2",
        "train={patience: 3}",
        "tune.quantiles=[0.9,0.8]",
        "tracking.name=try #2: wider",
        "evaluate.references.a.anonymous=true",
        "evaluate.references.b=null",
        "search.space.train.learning_rate={low: 1e-4, high: 1e-2, log: true}",
    )
    assert (settings.seed, settings.train.patience, settings.train.max_steps) == (2, 3, 10)
    assert (settings.tune.quantiles, settings.tracking.name) == ((0.8, 0.9), "try #2: wider")
    assert settings.evaluate.changed() == {
        "references": {"a": {"source": ["gs://b/a.zarr"], "anonymous": True}}
    }
    assert settings.search.space["train.learning_rate"].low == 1e-4
    assert with_overrides(settings, {"evaluate.references": {}}).evaluate.references == {}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed", "Write key=value"),
        ("=1", "Write key=value"),
        ("seed.x=1", "seed has no part 'x'"),
        ("train.max-steps=1", "Did you mean 'train.max_steps'"),
        ("tune.quantiles=0.8,0.9", r"\(in an override\).* a list in brackets"),
        ("tune.quantiles=[0.8,", "'tune.quantiles'.* not valid YAML"),
        ("evaluate.references.nothing=null", "is not set"),
    ],
)
def test_a_wrong_override_is_named(override, message):
    with pytest.raises(UserError, match=message):
        load_settings(None, [override])


def test_no_credential_reaches_a_message_or_the_saved_settings():
    url = "https://ann:hunter2@127.0.0.1/x.zarr"
    for override in (url, f"seed={url}", f"splits.test={url}", f"data={url}"):
        with pytest.raises(UserError) as raised:
            load_settings(None, [override])
        assert "hunter2" not in str(raised.value)
    settings = load_settings(None, [f"data.source={url}"])
    assert settings.data.source == (url,)
    assert "hunter2" not in settings_yaml(settings)


def test_relative_paths(tmp_path, monkeypatch):
    jobs, work = tmp_path / "jobs [1]", tmp_path / "work"
    for path in (jobs / "a1.nc", jobs / "both.nc", work / "both.nc", work / "w.nc"):
        path.parent.mkdir(exist_ok=True)
        path.touch()
    monkeypatch.chdir(work)
    monkeypatch.setenv("HOME", str(tmp_path))
    config = jobs / "job.yaml"
    config.write_text(
        "data: {source: [a*.nc, ~/x.nc, 's3://b/k.nc', ../work/w.nc], weights: w.nc}\n"
        "evaluate: {references: {other: both.nc}}"
    )
    with pytest.raises(UserError, match=r"evaluate\.references\.other\.source .* Write the full path"):
        load_settings(str(config))
    settings = load_settings("../jobs [1]/job.yaml", ["evaluate.references.other=both.nc"])
    assert glob.glob(settings.data.source[0]) == [str(jobs / "a1.nc")]
    assert settings.data.source[1:] == (str(tmp_path / "x.nc"), "s3://b/k.nc", str(work / "w.nc"))
    assert settings.data.weights == str(work / "w.nc")
    assert settings.evaluate.references["other"].source == (str(work / "both.nc"),)
    assert load_settings(str(config), ["data.source=*.nc", "evaluate.references={}"]).data.source == (
        str(work / "*.nc"),
    )


def test_saved_settings_load_back(load):
    settings = with_overrides(
        load(SAMPLE, "search.space={train.learning_rate: [1e-5, 0.10], model.width: {low: 4, high: 8}}"),
        {
            "data.select": {"expver": "0001", "run": "1e3", "depth": 0.5, "on": "tRue"},
            "evaluate.regions.all": {},
            "tune.powers": (1, 2.5),
            "data.weights": "/w.nc",
        },
    )
    assert load(settings_yaml(settings)) == settings == pickle.loads(pickle.dumps(settings))
    assert yaml.safe_load(settings_yaml(settings)) == settings.changed()
    assert load(settings_yaml(Settings())) == Settings()
    with pytest.raises(UserError, match=r"model\.width"):
        with_overrides(settings, {"model.width": 3})


def test_loading_imports_no_numpy():
    code = (
        "import sys, distheat.settings.loading as m; m.load_settings(None); sys.exit('numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_one_target_is_stored_bare_and_a_short_forecast_is_tuned_at_its_last_lead():
    assert load_settings(None, ["data.target=[tmax]"]).changed() == {"data": {"target": "tmax"}}
    assert load_settings(None, ["model.leads=5"]).tune.lead == 5
    assert load_settings(None, ["model.leads=5", "event.spell_days=3"]).tune.lead == 3
    assert load_settings(None, ["model.leads=30", "tune.lead=21"]).tune.lead == 21
    with pytest.raises(UserError, match=r"forecasts 5 days \(model.leads\)"):
        load_settings(None, ["model.leads=5", "tune.lead=7"])
    assert [
        load_settings(None, values={"evaluate.linear": own}).evaluate.linear for own in ("yes", 1, "memory")
    ] == [True, True, "memory"]
