"""A saved ONNX model as a policy."""

from __future__ import annotations

import re
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from d2ope.errors import InputError
from d2ope.policies.matrices import ACTIONS, by_name, matrix, of_width
from d2ope.policies.wrappers import Output, Wrapped, as_policy
from d2ope.reading.logs.columns import actions
from d2ope.reading.tables import extras
from d2ope.util.validation import listed

if TYPE_CHECKING:
    import pandas as pd

_ONNX_TYPES = {"float": np.float32, "double": np.float64, "string": object}


def load(file: Path, content: bytes, output: Output) -> Wrapped:
    runtime = extras.require("onnxruntime", "onnx", "An onnx: policy")
    runtime.disable_telemetry_events()
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    try:
        # By its path, so that weights in a file beside it are found.
        session = runtime.InferenceSession(str(file), options, providers=["CPUExecutionProvider"])
    except Exception as error:  # noqa: BLE001 (its errors share no base class)
        raise InputError(f"{file} cannot be loaded as an ONNX model: {error}") from None

    def policy(states: pd.DataFrame) -> Any:
        import pandas as pd

        outputs = _run_onnx(session, states, _onnx_output(session, output))
        if isinstance(outputs[0], dict):
            # A classifier's probabilities come with their labels.
            frame = pd.DataFrame(list(outputs))
            return pd.DataFrame(as_policy(frame.to_numpy(), output), columns=frame.columns)
        answer = as_policy(np.asarray(outputs), output)
        if output == "labels":
            return answer
        classes = _classes(content, answer.shape[1]) or _classes_seen(session, states, answer)
        labels, known = [actions.label(one) for one in classes], states.attrs.get(ACTIONS, ())
        # Classes that are only counted from 0 stand for the actions in sorted order.
        is_counted = labels == list(range(len(labels))) and len(labels) == len(known)
        if is_counted or not {*actions.match(labels, known)} & {*known}:
            return answer
        return pd.DataFrame(answer, columns=classes)

    return policy


def _classes(content: bytes, count: int) -> list[Any]:
    """A classifier's labels in its own order, if the graph states them."""
    if find_spec("onnx") is None:
        return []
    import onnx

    graph = onnx.load_model_from_string(content).graph
    stated = [
        list(onnx.helper.get_attribute_value(one))
        for node in graph.node
        for one in node.attribute
        if one.name.startswith("classlabels_")
    ]
    stated += [
        onnx.numpy_helper.to_array(one).ravel().tolist()
        for one in graph.initializer
        if re.fullmatch(r"classes\d*", one.name) and not one.external_data
    ]
    found: list[Any] = next((labels for labels in reversed(stated) if len(labels) == count), [])
    return [one.decode() if isinstance(one, bytes) else one for one in found]


def _classes_seen(session: Any, states: pd.DataFrame, answer: Any) -> list[Any]:
    """The label that the model's other output gives where each class is the likeliest."""
    others = [one.name for one in session.get_outputs() if re.search("int|string", one.type)]
    if len(others) != 1 or len(session.get_outputs()) != 2:
        return []
    rows = np.argmax(answer - np.sort(answer, axis=1)[:, -2:-1], axis=0)
    given = _run_onnx(session, states.iloc[rows], others[0]).ravel().tolist()
    labels = [actions.label(one) for one in given]
    known = list(states.attrs.get(ACTIONS, ()))
    wins = answer[rows].argmax(axis=1) == np.arange(len(rows))
    if wins.all():
        return list(given)
    # Some class never wins. The two usual orders are that of numbers and that of text.
    for order in (list(range(len(rows))), known, sorted(known, key=str)):
        if len(order) == len(rows) and all(order[at] == labels[at] for at in np.flatnonzero(wins)):
            return order
    raise InputError(
        "The order of the model's classes cannot be told from its outputs. Export it with ZipMap, "
        "or with its probabilities alone and in the sorted order of the actions."
    )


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
    is_named = len(inputs) > 1 or _is_one_column(inputs[0], states)
    feed = {
        one.name: _onnx_input(by_name(states, [one.name]) if is_named else states, one)
        for one in inputs
    }
    # An export from one example often fixes the batch at a single row.
    batch = 1 if inputs[0].shape[:1] == [1] else len(states)
    pieces = [
        session.run([output_name], {name: rows[at : at + batch] for name, rows in feed.items()})[0]
        for at in range(0, len(states), batch)
    ]
    return np.concatenate(pieces)


def _is_one_column(declared: Any, states: pd.DataFrame) -> bool:
    """An input for the whole state may happen to have the name of one column, such as x."""
    if declared.name not in states.columns:
        return False
    sizes, cell = declared.shape[1:], states[declared.name].iloc[0]
    return not all(isinstance(size, int) for size in sizes) or np.prod(sizes) == np.size(cell)


def _onnx_input(states: pd.DataFrame, declared: Any) -> Any:
    name = declared.type.removeprefix("tensor(").removesuffix(")")
    dtype = _ONNX_TYPES.get(name, name)
    rows = states.map(_as_text).to_numpy(object) if dtype is object else matrix(states, np.float64)
    rows, shape = rows.astype(dtype), declared.shape[1:]
    if all(isinstance(size, int) for size in shape):
        return of_width(rows, int(np.prod(shape))).reshape(len(rows), *shape)
    return rows


def _as_text(value: object) -> str:
    """A whole number comes as a float from a column that has blanks."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
