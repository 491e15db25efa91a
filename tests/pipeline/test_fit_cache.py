import json
import os
import shutil
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
from made_up import small_log

import d2ope
from d2ope.core.settings import Settings
from d2ope.pipeline import fit_cache
from d2ope.pipeline.fit_cache import FitCache
from d2ope.pipeline.runner import Step
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec

STEP = Step(1)
EDIT_EACH_MODULE = """
import json, sys
from datetime import timedelta
from pathlib import Path
import pandas as pd
from d2ope.core.settings import Settings
from d2ope.reading.loading.load import load_problem
from d2ope.reading.logs.spec import LogSpec
from d2ope.pipeline import fit_cache, graph
from d2ope.pipeline.runner import Step

log = pd.DataFrame({"x": range(40), "action": [0, 1] * 20, "reward": 1.0})
problem = load_problem(log, LogSpec(state=["x"]), {"p": "uniform"}, 0)

def cache():
    fit_cache._code.cache_clear()
    return fit_cache.FitCache.open(Path("fits"), timedelta(1), problem, Settings())

cache().put("fit Q", Step(1), "the fit")
reused = {}
for name in [name for name in sys.modules if name.startswith("d2ope.")]:
    file = Path(sys.modules[name].__file__)
    assert file.is_relative_to(Path.cwd())
    source = file.read_bytes()
    file.write_bytes(source + b"CHANGED = True")
    reused[name] = cache().get("fit Q", Step(1)) is not None
    file.write_bytes(source)
print(json.dumps(reused | {"unchanged": cache().get("fit Q", Step(1)) is not None}))
"""


@pytest.fixture
def cache(tmp_path):
    def opened(log=None, policy="columns:pi_*", gamma=0.5, days=7, **settings):
        problem = load_problem(
            small_log() if log is None else log, LogSpec(state=["x"]), {"p": policy}, gamma
        )
        return FitCache.open(tmp_path / "fits", timedelta(days), problem, Settings(**settings))

    opened().put("fit Q", STEP, "the fit")
    return opened


def test_only_the_same_stage_fold_data_policy_settings_and_code_reuse_a_fit(cache, monkeypatch):
    changed = small_log()
    changed.loc[3, "reward"] += 1e-9
    others = [
        cache(changed),
        cache(policy="uniform"),
        cache(gamma=0.6),
        cache(seed=1),
        cache(folds=3),
    ]
    assert cache(small_log()[::-1]).get("fit Q", STEP) == "the fit"
    assert [other.get("fit Q", STEP) for other in others] == [None] * 5
    assert (cache().get("fit ω", STEP), cache().get("fit Q", Step(2))) == (None, None)
    monkeypatch.setattr(fit_cache, "_code", lambda: "newer")
    assert cache().get("fit Q", STEP) is None


def test_a_damaged_fit_is_a_miss(cache, tmp_path):
    (file,) = (tmp_path / "fits").iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert cache().get("fit Q", STEP) is None


def test_fits_are_pruned_by_age_and_by_size(cache, tmp_path, monkeypatch):
    (file,) = (tmp_path / "fits").iterdir()
    os.utime(file, (0, file.stat().st_mtime - 2 * 86_400))
    assert (cache(days=3).prune(), file.exists()) == (None, True)
    cache(days=1).put("fit ω", STEP, "another")
    assert len(list(file.parent.iterdir())) == 1
    monkeypatch.setattr(fit_cache, "MAX_BYTES", 10)
    cache()
    assert list(file.parent.iterdir()) == []


@pytest.mark.skipif(os.name != "posix", reason="Modes are POSIX.")
def test_a_folder_that_others_can_reach_is_not_used(cache, tmp_path):
    (tmp_path / "fits").chmod(0o777)
    assert cache() is None


@pytest.mark.slow
def test_a_change_to_any_module_that_shapes_a_fit_makes_the_kept_fits_miss(tmp_path):
    """A copy of the package is edited, in a process that imports that copy."""
    package = Path(d2ope.__file__).parent
    shutil.copytree(package, tmp_path / "d2ope", ignore=shutil.ignore_patterns("__pycache__"))
    run = subprocess.run(
        [sys.executable, "-c", EDIT_EACH_MODULE],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    reused = json.loads(run.stdout)
    assert {"d2ope.nuisance.fqe", "d2ope.estimator.folds", "d2ope.core.target"} <= set(reused)
    assert [module for module, is_reused in reused.items() if is_reused] == ["unchanged"]
