"""A saved model acts as it does in its own library, wherever the log comes from."""

import duckdb
import lightgbm
import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from sample_logs import load
from skl2onnx import to_onnx
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from d2ope import InputError
from d2ope.policies import from_sklearn, onnx_models
from d2ope.reading.tables.source import Source
from d2ope.util.boosters import threads_for_loading

RNG, ROWS = np.random.default_rng(0), 300
STATES = pd.DataFrame(
    {
        "count": RNG.choice([10, 20, 30], ROWS),
        "size": pd.Categorical(RNG.choice([10, 20, 30], ROWS)),
        "x": RNG.normal(size=ROWS).round(3),
        "tier": pd.Categorical(RNG.choice(["3", "10", "2"], ROWS), ["3", "10", "2"], ordered=True),
        "plan": pd.Categorical(RNG.choice(["pro", "basic", "max"], ROWS), ["pro", "basic", "max"]),
    }
)
MERIT = (
    (STATES["size"] == 20) * 1.0
    + (STATES.tier == "10")
    + (STATES.plan == "max")
    + STATES.x
    + STATES["count"] / 20
)
THREE, TWO = np.digitize(MERIT, [1.5, 2.5]), (MERIT > 2).astype(int)
FOREST = {"boosting": "rf", "bagging_freq": 1, "bagging_fraction": 0.7}
BOOSTERS = {
    "binary": (TWO, {"objective": "binary", "sigmoid": 0.5}),
    "multiclass": (THREE, {"objective": "multiclass", "num_class": 3}),
    "binary forest": (TWO, {"objective": "binary", **FOREST}),
    "multiclass forest": (THREE, {"objective": "multiclass", "num_class": 3, **FOREST}),
}


def sources(actions, folder):
    """One log as a frame, CSV, Parquet, and DuckDB with ENUM and with VARCHAR."""
    log = STATES.assign(action=actions, reward=np.arange(ROWS))
    log.to_csv(folder / "a.csv", index=False)
    log.to_parquet(folder / "a.parquet")
    with duckdb.connect(folder / "a.duckdb") as connection:
        connection.from_df(log.assign(size=log["size"].cat.rename_categories(str))).create("enums")
        connection.execute(
            "CREATE TABLE texts AS SELECT * REPLACE (size::TEXT AS size, tier::TEXT AS tier, "
            "count::TEXT AS count) FROM enums"
        )
    tables = [Source(path=folder / "a.duckdb", table=name) for name in ("enums", "texts")]
    return [log, folder / "a.csv", folder / "a.parquet", *tables]


def assert_acts_as(policy, chances, actions, folder, state=tuple(STATES)):
    for source in sources(actions, folder):
        sample = load(source, policy, state, 0, base=folder).samples["new"]
        np.testing.assert_allclose(
            sample.policy[sample.state], chances[sample.reward.astype(int)], atol=1e-6
        )


def train(labels, **parameters):
    parameters |= {"min_data_in_leaf": 3, "min_data_per_group": 3, "verbose": -1, "num_threads": 1}
    return lightgbm.train(parameters, lightgbm.Dataset(STATES, labels, params=parameters), 5)


@pytest.mark.parametrize("kind", BOOSTERS)
@pytest.mark.parametrize("output", ["probabilities", "logits"])
def test_lightgbm(kind, output, tmp_path):
    labels, parameters = BOOSTERS[kind]
    booster = train(labels, **parameters)
    booster.save_model(tmp_path / "m.txt")
    own = booster.predict(STATES)
    assert_acts_as(
        f"lightgbm:m.txt:{output}", own if own.ndim == 2 else np.c_[1 - own, own], labels, tmp_path
    )


def test_a_column_with_none_of_the_model_s_categories_is_refused(tmp_path):
    train(TWO, objective="binary").save_model(tmp_path / "m.txt")
    log = STATES.assign(action=TWO, reward=0, plan=STATES.plan.str.upper())
    with pytest.raises(InputError, match="for 'plan', and the log has none of them"):
        load(log, "lightgbm:m.txt:probabilities", list(STATES), 0, base=tmp_path)


def encoding(*steps):
    columns = make_column_transformer(
        (make_pipeline(*steps), ["size", "tier", "plan"]), remainder="passthrough"
    )
    return make_pipeline(columns, LogisticRegression(max_iter=999))


@pytest.mark.parametrize(
    "model",
    [
        encoding(OneHotEncoder(handle_unknown="ignore")),
        encoding(SimpleImputer(strategy="most_frequent"), OneHotEncoder(handle_unknown="ignore")),
        HistGradientBoostingClassifier(max_iter=3),
        lightgbm.LGBMClassifier(n_estimators=3, min_data_per_group=3, verbose=-1, n_jobs=1),
    ],
    ids=["one-hot", "imputed", "histograms", "lightgbm"],
)
def test_scikit_learn(model, tmp_path):
    model.fit(STATES, THREE)
    assert_acts_as(from_sklearn(model), model.predict_proba(STATES), THREE, tmp_path)


NUMBERS, DOSES = STATES[["count", "x"]].to_numpy(np.float32), np.array(["5", "10", "20"])[THREE]


@pytest.mark.parametrize(
    "model",
    [LogisticRegression(max_iter=999), KNeighborsClassifier(3)],
    ids=["linear", "neighbours"],
)
@pytest.mark.parametrize("way", ["ZipMap", "plain", "weights beside", "no onnx package"])
def test_onnx(model, way, tmp_path, monkeypatch):
    model.fit(NUMBERS, DOSES)
    saved = to_onnx(model, NUMBERS[:1], options={"zipmap": way == "ZipMap"})
    beside = (
        {"save_as_external_data": True, "size_threshold": 200} if way == "weights beside" else {}
    )
    onnx.save(saved, tmp_path / "m.onnx", **beside)
    if way == "no onnx package":
        monkeypatch.setattr(onnx_models, "find_spec", lambda _: None)
    assert model.classes_.tolist() == ["10", "20", "5"]
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    own = pd.DataFrame(session.run(None, {"X": NUMBERS})[1]).to_numpy()
    assert_acts_as("onnx:m.onnx:probabilities", own[:, [2, 0, 1]], DOSES, tmp_path, ["count", "x"])


def test_loading_a_booster_takes_one_thread_on_macos():
    assert (threads_for_loading("darwin"), threads_for_loading("linux")) == (1, None)
