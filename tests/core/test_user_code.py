"""A user's code: found, fingerprinted, carried to other processes, and blamed for its own errors."""

import pickle
import subprocess
import sys
from functools import partial

import pytest

from distheat.core.errors import UserError
from distheat.core.plugins import trusted
from distheat.core.plugins.user_code import UserCode
from distheat.settings.loading import load_settings, with_overrides
from distheat.settings.schema import Settings

IDEAS = "import helpers\n\ndef twice(x):\n    from late import ONE\n    return helpers.FACTOR * x / ONE\n"


def project(folder, factor=2, one=1):
    folder.mkdir(exist_ok=True)
    (folder / "ideas.py").write_text(IDEAS)
    (folder / "helpers.py").write_text(f"FACTOR = {factor}\n")
    (folder / "late.py").write_text(f"ONE = {one}\n")
    (folder / "unused.py").write_text(f"raise SystemExit({str(folder)!r})\n")
    return UserCode.read(f"{folder}/ideas.py:twice")


def call(code, *arguments):
    with code.running("The method 'mine'"):
        return code.load()(*arguments)


def elsewhere(code, folder):
    script = "import pickle, sys\nc = pickle.load(sys.stdin.buffer)\nwith c.running(''): print(c.load()(3))"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(code), capture_output=True, cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout)


def test_the_digest_follows_the_file_and_what_it_imports_but_not_its_place(tmp_path):
    first = project(tmp_path / "a")
    assert project(tmp_path / "b").digest == first.digest
    edited, broken = project(tmp_path / "a", factor=5), project(tmp_path / "a", one=3)
    assert len({first.digest, edited.digest, broken.digest}) == 3
    assert [call(code, 3) for code in (first, edited, broken, first)] == [6, 15, 2, 6]
    assert "helpers" not in sys.modules


def test_a_process_without_the_files_runs_the_code(tmp_path):
    code = project(tmp_path / "a")
    (tmp_path / "a").rename(tmp_path / "gone")
    assert elsewhere(code, tmp_path) == 6


def test_a_module_is_found_in_the_working_folder_with_its_relative_imports(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/ideas.py").write_text("from .base import K\ndef add(x):\n    return x + K\n")
    (tmp_path / "lab/base.py").write_text("K = 4\n")
    monkeypatch.chdir(tmp_path)
    assert elsewhere(UserCode.read("lab.ideas:add"), "/") == 7
    assert call(UserCode.read("statistics:median"), [1, 2, 9]) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1\ndef f(:\n", r"ideas.py, line 2"),
        ("x = 1\nimport no_such_library\n", r"ideas.py, line 2: ModuleNotFoundError.*Install it"),
        ("import sys\n\nsys.exit(3)\n", r"ideas.py, line 3: SystemExit"),
        ("def ff(x):\n    return x\n", r"ideas.py has nothing named 'f'. Did you mean 'ff'"),
        ("f = 3\n", r"ideas.py:f is of type int"),
        (
            "import json\ndef f(x):\n    return json.loads('{')\n",
            r"'mine' failed at .*ideas.py, line 3: JSONDec",
        ),
        ("\n\ndef f():\n    return 1\n", r"'mine' failed at .*ideas.py, line 3: TypeError"),
    ],
)
def test_a_mistake_is_told_with_its_file_and_line(tmp_path, text, message):
    (tmp_path / "ideas.py").write_text(text)
    with pytest.raises(UserError, match=message):
        call(UserCode.read(f"{tmp_path}/ideas.py:f"), 1)


def in_a_notebook(text, name="f"):
    space = {"__name__": "__main__"}
    exec(compile(text, f"<cell {len(text)}>", "exec"), space)
    return space[name]


CELL = """
import numpy as np
W = np.array([1.0, {}])
def g(x): return x * {}
def f(x, k={}): return g(x) * W[1] * k
"""


def test_a_notebook_s_function_is_fingerprinted_with_all_that_it_refers_to(tmp_path):
    code = UserCode.of(in_a_notebook(CELL.format(2, 1, 1)))
    assert UserCode.of(in_a_notebook("\n\n" + CELL.format(2, 1, 1))).digest == code.digest
    others = [in_a_notebook(CELL.format(*values)) for values in [(3, 1, 1), (2, 3, 1), (2, 1, 3)]]
    others += [partial(others[0], k=4), partial(others[0], k=5)]
    assert len({code.digest, *(UserCode.of(one).digest for one in others)}) == 6
    assert elsewhere(code, tmp_path) == 6


def test_a_notebook_s_flax_module_is_fingerprinted_by_its_fields_and_methods():
    cell = (
        "import flax.linen as nn\nclass Part(nn.Module):\n    n: int = {}\n    @nn.compact\n"
        "    def __call__(self, x): return nn.Dense(self.n)(x) * {}\n"
        "class Net(nn.Module):\n    @nn.compact\n    def __call__(self, x, key): return Part()(x)\n"
    )
    digests = [
        UserCode.of(in_a_notebook(cell.format(*v), "Net")).digest for v in [(2, 1), (2, 1), (3, 1), (2, 5)]
    ]
    assert digests[0] == digests[1] and len(set(digests)) == 3


def test_only_settings_that_the_user_loaded_hold_code(tmp_path):
    code = project(tmp_path)
    (tmp_path / "study.yaml").write_text("evaluate: {methods: {mine: 'ideas.py:twice'}}")
    settings = load_settings(str(tmp_path / "study.yaml"), values={"evaluate.methods.live": abs})
    assert with_overrides(settings, {"seed": 1}).code_digests() == settings.code_digests()
    assert settings.code_digests()["evaluate.methods.mine"] == code.digest
    stored = with_overrides(Settings.model_validate(settings.changed()), {"seed": 1})
    with pytest.raises(UserError, match="only if you name it"):
        stored.user_code(stored.evaluate.methods["mine"])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.network=papre", "Did you mean 'paper'"),
        ("model.network=ideas.py", "FILE.py:name"),
        ("evaluate.methods.a=median", "FILE.py:name"),
        ("evaluate.methods.a=nowhere.py:f", "There is no file .*nowhere.py"),
        ("evaluate.methods.a=no_such_module:f", "There is no module"),
    ],
)
def test_a_bad_reference_is_refused_with_the_settings(override, message):
    with pytest.raises(UserError, match=message):
        load_settings(None, [override])


def test_a_remembered_copy_outlives_the_file(tmp_path):
    code = project(tmp_path, factor=7)
    assert trusted.recall(code.digest) is None
    trusted.remember(code)
    assert trusted.recall(code.digest).sources == code.sources
    assert trusted.recall(f"../code/{code.digest}") is None
