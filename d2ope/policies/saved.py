"""`lightgbm:` and `onnx:`: saved models, in formats that run no code when they load."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from d2ope.errors import InputError
from d2ope.policies.wrappers import OUTPUTS, Output, Wrapped, as_policy, check_output, matrix
from d2ope.tables import extras, names
from d2ope.util.validation import listed

if TYPE_CHECKING:
    import pandas as pd

_ONNX_TYPES = {"float": np.float32, "double": np.float64, "string": object}


def load(kind: str, argument: str, base: Path) -> Wrapped:
    name, _, output = (piece.strip() for piece in argument.rpartition(":"))
    if not name or output.lower() not in OUTPUTS:
        raise InputError(
            f"Say what the model gives, as in {kind}:FILE:probabilities. The choices are "
            "probabilities, logits (for a softmax), scores (the highest is taken) and labels."
        )
    file = base / name.replace("\\", "/")
    try:
        content = file.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"The model file {file} cannot be read: {error}") from None
    return LOADERS[kind](file, content, check_output(output.lower()))


def _lightgbm(file: Path, content: bytes, output: Output) -> Wrapped:
    # LightGBM can abort the whole process on a model that was cut off, so look before it does.
    if not content.startswith(b"tree") or b"end of trees" not in content:
        raise InputError(
            f"{file} is not a whole LightGBM text model. Save it with booster.save_model(FILE). "
            "Pickles are not loaded, because they can run code."
        )
    import lightgbm

    # Without the sizes it reads tree by tree, and raises on damage. They are wrong after CRLF too.
    model = re.sub(r"tree_sizes=.*\n", "", content.decode(errors="replace").replace("\r\n", "\n"))
    try:
        booster = lightgbm.Booster(model_str=model)
    except (lightgbm.basic.LightGBMError, ValueError) as error:
        raise InputError(f"{file} cannot be loaded: {error}") from None

    def policy(states: pd.DataFrame) -> Any:
        inputs = _lightgbm_inputs(states, booster.feature_name(), bool(booster.pandas_categorical))
        raw = output in ("logits", "scores")
        outputs = np.asarray(booster.predict(inputs, raw_score=raw, num_threads=1))
        if output == "labels":
            return np.rint(outputs) if outputs.ndim == 1 else outputs.argmax(axis=1)
        return as_policy(outputs, output)

    return policy


def _lightgbm_inputs(states: pd.DataFrame, features: list[str], has_categories: bool) -> Any:
    if features != [f"Column_{place}" for place in range(len(features))]:
        states = _by_name(states, features)
    if has_categories:
        return states.astype(dict.fromkeys(states.select_dtypes(["object", "str"]), "category"))
    return _of_width(matrix(states, np.float64), len(features))


def _by_name(states: pd.DataFrame, features: list[str]) -> pd.DataFrame:
    states = states.rename(columns=str)
    found = {feature: names.find(feature, list(states.columns)) for feature in features}
    if lacking := [feature for feature, column in found.items() if column is None]:
        raise InputError(f"The model needs {listed(lacking)}. Add them to `state`.")
    return states[list(found.values())]


def _of_width(inputs: Any, width: object) -> Any:
    if isinstance(width, int) and inputs.shape[1] != width:
        raise InputError(
            f"The model takes {width} unnamed features, and the state has {inputs.shape[1]}. "
            "It gets every state column, in the log's order."
        )
    return inputs


def _onnx(file: Path, content: bytes, output: Output) -> Wrapped:
    runtime = extras.require("onnxruntime", "onnx", "An onnx: policy")
    runtime.disable_telemetry_events()
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    try:
        session = runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # noqa: BLE001 (its errors share no base class)
        raise InputError(f"{file} cannot be loaded as an ONNX model: {error}") from None

    def policy(states: pd.DataFrame) -> Any:
        import pandas as pd

        outputs = _run_onnx(session, states, _onnx_output(session, output))
        if isinstance(outputs[0], dict):
            # A classifier's probabilities come with their labels.
            frame = pd.DataFrame(list(outputs))
            return pd.DataFrame(as_policy(frame.to_numpy(), output), columns=frame.columns)
        return as_policy(np.asarray(outputs), output)

    return policy


def _onnx_output(session: Any, output: Output) -> str:
    """A classifier has two outputs: its labels, and its probabilities as floats."""
    offered = session.get_outputs()
    wants_floats = output != "labels"
    fitting = [o for o in offered if bool(re.search("float|double", o.type)) == wants_floats]
    if len(offered) > 1 and len(fitting) != 1:
        raise InputError(
            f"It is not clear which of the model's outputs, {listed(o.name for o in offered)}, "
            f"holds the {output}. Export it with that output alone."
        )
    return str((fitting or offered)[0].name)


def _run_onnx(session: Any, states: pd.DataFrame, output_name: str) -> Any:
    inputs = session.get_inputs()
    is_named = len(inputs) > 1 or inputs[0].name in states.columns
    feed = {
        one.name: _onnx_input(_by_name(states, [one.name]) if is_named else states, one)
        for one in inputs
    }
    # An export from one example often fixes the batch at a single row.
    batch = 1 if inputs[0].shape[:1] == [1] else len(states)
    pieces = [
        session.run([output_name], {name: rows[at : at + batch] for name, rows in feed.items()})[0]
        for at in range(0, len(states), batch)
    ]
    return np.concatenate(pieces)


def _onnx_input(states: pd.DataFrame, declared: Any) -> Any:
    name = declared.type.removeprefix("tensor(").removesuffix(")")
    dtype = _ONNX_TYPES.get(name, name)
    rows = states.astype(str).to_numpy(object) if dtype is object else matrix(states, np.float64)
    rows, shape = rows.astype(dtype), declared.shape[1:]
    if all(isinstance(size, int) for size in shape):
        return _of_width(rows, int(np.prod(shape))).reshape(len(rows), *shape)
    return rows


LOADERS: dict[str, Callable[[Path, bytes, Output], Wrapped]] = {
    "lightgbm": _lightgbm,
    "onnx": _onnx,
}
