"""d3rlpy's DiscreteFQE on log.npz, with its defaults but for gamma. Runs in its own environment."""

import json
import time

import d3rlpy
import numpy as np
import torch

STEPS = 10_000

torch.set_num_threads(1)
d3rlpy.seed(0)
log = np.load("log.npz")
states, rows = log["states"].astype(np.float32), len(log["action"])
chosen = {state.tobytes(): action for state, action in zip(states, log["chosen"], strict=True)}


def target(batch: torch.Tensor) -> torch.Tensor:
    """Looked up, so that the policy costs d3rlpy no more than it costs d2ope."""
    return torch.tensor([chosen[state.tobytes()] for state in batch.numpy()])


dataset = d3rlpy.dataset.MDPDataset(
    states[:rows],
    log["action"],
    log["reward"].astype(np.float32),
    terminals=np.zeros(rows),
    timeouts=log["step"] == log["step"].max(),
)
policy = d3rlpy.algos.DQNConfig().create()
policy.build_with_dataset(dataset)
policy.impl.predict_best_action = target
fqe = d3rlpy.ope.DiscreteFQE(policy, d3rlpy.ope.FQEConfig(gamma=0.95))

began = time.process_time()
quiet = d3rlpy.logging.NoopAdapterFactory()
fqe.fit(dataset, STEPS, STEPS, show_progress=False, logger_adapter=quiet)
estimate = float(fqe.predict_value(states[rows:], log["chosen"][rows:]).mean())
print(json.dumps({"estimate": estimate, "cpu_seconds": time.process_time() - began}))
