import pickle

from d2ope.pipeline.stages import STAGES


def test_every_stage_reaches_a_worker_by_its_name():
    assert [pickle.loads(pickle.dumps(stage)) for stage in STAGES] == list(STAGES)
