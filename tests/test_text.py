"""Words that a reader copies or acts on."""

import ast
import tomllib

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from d2ope.util.text import duration, quoted


@given(st.text())
@example("""sql:"Lease status" = 'Handed back'""")
@example("a\\b\x7f")
def test_a_quoted_remedy_can_be_pasted_into_python_and_toml(text):
    assert ast.literal_eval(quoted(text)) == text
    assert tomllib.loads(f"key = {quoted(text)}") == {"key": text}


@pytest.mark.parametrize(
    ("seconds", "words"),
    [
        (0.02, "0.02 seconds"),
        (90, "90 seconds"),
        (1.5 * 86_400, "36 hours"),
        (10 * 86_400, "10 days"),
        (28 * 86_400, "1 month"),
        (20 * 30.4 * 86_400, "20 months"),
        (5 * 365 * 86_400, "5 years"),
    ],
)
def test_a_duration_is_in_the_unit_that_people_use(seconds, words):
    assert duration(seconds) == words
