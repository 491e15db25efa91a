from dataclasses import replace

import numpy as np
import pytest
from exact import tabular_sample
from hypothesis import given, settings
from hypothesis import strategies as st

from d2ope import InputError
from d2ope.core.settings import Settings
from d2ope.estimator.folds import split_log
from d2ope.study.simulators import Circle


def log_of(lengths):
    full = tabular_sample(Circle(), len(lengths), max(lengths), 0)
    return full.subset(
        np.flatnonzero(full.step < np.array(lengths)[full.episode]), np.arange(len(lengths))
    )


@settings(max_examples=60)
@given(
    st.lists(st.integers(0, 90), min_size=1, max_size=60).filter(lambda n: sum(n) >= 20),
    st.integers(0, 99),
)
def test_each_row_is_held_out_once_in_each_repeat_and_no_fold_lacks_rows_or_starts(lengths, seed):
    log = log_of(lengths)
    split = split_log(log, Settings(seed=seed))
    held_out = [split.held_out(log, fold) for fold in split.folds]
    assert (np.bincount(np.concatenate([rows for rows, _ in held_out])) == split.repeats).all()
    assert np.bincount(split.row_cluster).min() > 0
    for fold, (rows, starts) in zip(split.folds, held_out, strict=True):
        training = split.training(log, fold)
        assert len(fold.clusters) >= 5
        assert len(rows) + len(training) == len(log)
        assert min(len(starts), len(training.start)) > 0


def test_episodes_stay_whole_and_keep_their_starts():
    log = log_of([30] * 25)
    split = split_log(log, Settings())
    assert (split.row_cluster == split.start_cluster[log.episode]).all()


@pytest.mark.parametrize(("units", "whole", "folds"), [(30, True, 4), (12, True, 2), (4, False, 4)])
def test_units_stay_whole_where_there_are_enough(units, whole, folds):
    log = replace(log_of([10] * 120), episode_unit=np.arange(120) % units)
    split = split_log(log, Settings(repeats=1))
    pairs = set(zip(log.episode_unit[log.episode], split.row_cluster, strict=True))
    assert (len(pairs) == units, split.units_kept_whole, len(split.folds)) == (whole, whole, folds)


def test_a_few_starts_are_treated_as_fixed():
    assert split_log(log_of([300] * 3), Settings()).start_cluster is None


def test_too_many_folds_for_the_rows_is_refused():
    with pytest.raises(InputError, match=r"30 transitions.*need 100"):
        split_log(log_of([30]), Settings(folds=20))
