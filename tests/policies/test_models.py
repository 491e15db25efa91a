"""Saved and fitted models as policies, each against its own library's predictions."""

import pickle
import sys

import lightgbm
import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper
from sample_logs import assert_same, load, mixed_log
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from d2ope import InputError
from d2ope.policies import from_d3rlpy, from_sklearn, from_torch

LOG = mixed_log()
X = LOG[["x1", "x2"]].to_numpy()
WEIGHTS = np.array([[1, -1, 0.3], [0.0004, 0, -0.0002]], dtype=np.float32)
EXPECTED = {
    "probabilities": softmax(X @ WEIGHTS, axis=1),
    "logits": softmax(X @ WEIGHTS, axis=1),
    "scores": (X @ WEIGHTS).argmax(axis=1),
    "labels": (X @ WEIGHTS).argmax(axis=1),
}


def assert_gives(policy, answer, log=LOG, state="x*", base=None):
    found = load(log, policy, state, base=base)
    assert_same(found, load(log, lambda _: answer, state), tolerance=1e-6)


def train(inputs, labels, **parameters):
    parameters |= {"min_data_in_leaf": 3, "verbose": -1, "num_threads": 1}
    data = lightgbm.Dataset(inputs, labels, params=parameters)
    return lightgbm.train(parameters | {"min_data_per_group": 3, "cat_smooth": 0}, data, 4)


@pytest.mark.parametrize("output", EXPECTED)
def test_lightgbm_finds_its_features_by_name(tmp_path, output):
    inputs = LOG[["x2", "plan"]].astype({"plan": "category"})
    labels = np.where(LOG.plan == "basic", 2, LOG.x2 > 1500)
    booster = train(inputs, labels, objective="multiclass", num_class=3)
    booster.save_model(tmp_path / "model.txt")
    chances = booster.predict(inputs)
    answer = chances if output in ("probabilities", "logits") else chances.argmax(axis=1)
    assert_gives(f"lightgbm:model.txt:{output}", answer, state=["x*", "plan"], base=tmp_path)
    with pytest.raises(InputError, match="needs 'plan'"):
        load(LOG, f"lightgbm:model.txt:{output}", "x*", base=tmp_path)


def test_a_binary_lightgbm_model_with_unnamed_features_and_windows_line_ends(tmp_path):
    log = LOG.assign(action=LOG.action % 2)
    booster = train(X, LOG.x1 > 0, objective="binary")
    (tmp_path / "model.txt").write_text(booster.model_to_string(), newline="\r\n")
    chance = booster.predict(X)
    assert_gives(f"lightgbm:{tmp_path}/model.txt:probabilities", np.c_[1 - chance, chance], log)
    assert_gives(f"lightgbm:{tmp_path}/model.txt:scores", chance > 0.5, log)
    with pytest.raises(InputError, match="takes 2 unnamed features, and the state has 1"):
        load(log, f"lightgbm:{tmp_path}/model.txt:scores", "x1")


def save_onnx(path, nodes, inputs, outputs):
    graph = helper.make_graph(
        nodes, "policy", inputs, outputs, [numpy_helper.from_array(WEIGHTS, "w")]
    )
    versions = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnx.ml", 1)]
    onnx.save(helper.make_model(graph, opset_imports=versions, ir_version=9), path)


def floats(name, shape):
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)


SCORES = helper.make_node("MatMul", ["states", "w"], ["scores"])


@pytest.mark.parametrize("batch", [None, 1])
@pytest.mark.parametrize("output", ["logits", "scores"])
def test_onnx_with_one_matrix(tmp_path, output, batch):
    save_onnx(
        tmp_path / "m.onnx", [SCORES], [floats("states", [batch, 2])], [floats("scores", None)]
    )
    assert_gives(f"onnx:m.onnx:{output}", EXPECTED[output], base=tmp_path)


@pytest.mark.parametrize("output", ["probabilities", "labels"])
def test_an_onnx_classifier_with_named_inputs_and_two_outputs(tmp_path, output):
    nodes = [
        helper.make_node("Concat", ["x1", "x2"], ["states"], axis=1),
        SCORES,
        helper.make_node("Softmax", ["scores"], ["chances"]),
        helper.make_node("ArgMax", ["scores"], ["label"], axis=1, keepdims=0),
        helper.make_node(
            "ZipMap", ["chances"], ["by_label"], domain="ai.onnx.ml", classlabels_int64s=[0, 1, 2]
        ),
    ]
    number = helper.make_tensor_type_proto(TensorProto.FLOAT, [])
    maps = helper.make_sequence_type_proto(helper.make_map_type_proto(TensorProto.INT64, number))
    outputs = [
        helper.make_tensor_value_info("label", TensorProto.INT64, [None]),
        helper.make_value_info("by_label", maps),
    ]
    save_onnx(
        tmp_path / "m.onnx", nodes, [floats("x2", [None, 1]), floats("x1", [None, 1])], outputs
    )
    assert_gives(f"onnx:m.onnx:{output}", EXPECTED[output], base=tmp_path)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("lightgbm:model.pkl", "Say what the model gives"),
        ("lightgbm:absent.txt:scores", "cannot be read"),
        ("lightgbm:model.pkl:scores", "Pickles are not loaded"),
        ("lightgbm:cut.txt:scores", "not a whole LightGBM"),
        ("lightgbm:damaged.txt:scores", "cannot be loaded"),
        ("onnx:model.pkl:scores", "cannot be loaded"),
    ],
)
def test_bad_model_files(tmp_path, spec, message):
    booster = train(X, LOG.x1)
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(booster))
    (tmp_path / "cut.txt").write_text(booster.model_to_string()[:900])
    (tmp_path / "damaged.txt").write_text(booster.model_to_string().replace("num_leaves=", "x="))
    with pytest.raises(InputError, match=f"^Policy 'new': .*{message}"):
        load(LOG, spec, base=tmp_path)


def test_an_onnx_matrix_with_the_name_of_one_column(tmp_path):
    renamed = helper.make_node("Identity", ["x1"], ["states"])
    inputs, outputs = [floats("x1", [None, 2])], [floats("scores", None)]
    save_onnx(tmp_path / "m.onnx", [renamed, SCORES], inputs, outputs)
    assert_gives("onnx:m.onnx:scores", EXPECTED["scores"], base=tmp_path)


def test_onnx_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    (tmp_path / "m.onnx").touch()
    with pytest.raises(InputError, match=r"d2ope\[onnx\]"):
        load(LOG, "onnx:m.onnx:scores", base=tmp_path)


@pytest.mark.parametrize("inputs", [X, LOG[["x2", "x1"]]])
def test_a_scikit_learn_classifier_that_knows_only_some_actions(inputs):
    model = LogisticRegression(max_iter=500).fit(inputs, np.where(LOG.x1 > 0, 2, 0))
    assert_gives(from_sklearn(model), np.insert(model.predict_proba(inputs), 1, 0, axis=1))
    assert_gives(from_sklearn(model, "labels"), model.predict(inputs))
    with pytest.raises(InputError, match="from_sklearn"):
        load(LOG, model)


@pytest.mark.parametrize("output", ["logits", "scores"])
def test_a_torch_module_is_asked_in_evaluation_mode_and_left_as_it_was(output):
    module = torch.nn.Sequential(torch.nn.Linear(2, 3, bias=False), torch.nn.Dropout(0.5))
    module[0].weight.data = torch.from_numpy(WEIGHTS.T)
    assert_gives(from_torch(module, output), EXPECTED[output])
    assert_gives(from_torch(module, output), EXPECTED[output], LOG.assign(v=X.tolist()), "v")
    assert module[1].training
    with pytest.raises(InputError, match="'plan' is not numeric"):
        load(LOG, from_torch(module, output))


def test_d3rlpy_gets_float32_observations_in_its_own_shape():
    class Algorithm:
        observation_shape = (1, 2)

        def predict(self, observations):
            assert (observations.dtype, observations.shape[1:]) == (np.float32, (1, 2))
            return (observations[:, 0] @ WEIGHTS).argmax(axis=1)

    assert_gives(from_d3rlpy(Algorithm()), EXPECTED["labels"])
