"""DoubleML's average treatment effect on log.csv. Runs in its own environment.

The columns are `treated`, `reward` and the state. The argument is the seed.
"""

import json
import sys
import time

import doubleml
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor

FOLDS = 5

log = pd.read_csv("log.csv")
np.random.seed(int(sys.argv[1]))  # noqa: NPY002 (DoubleML draws its folds from the global state)
quiet = {"n_jobs": 1, "verbose": -1}
began = time.process_time()
data = doubleml.DoubleMLData(pd.get_dummies(log, dtype=float), "reward", "treated")
model = doubleml.DoubleMLIRM(data, LGBMRegressor(**quiet), LGBMClassifier(**quiet), n_folds=FOLDS)
model.fit()
seconds = time.process_time() - began
print(json.dumps({"estimate": model.coef[0], "std_error": model.se[0], "cpu_seconds": seconds}))
