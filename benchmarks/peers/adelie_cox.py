"""adelie's lasso path for one cause's Cox model. It runs in an environment of its own."""

import sys
import time

import adelie
import numpy as np
from scipy.sparse import csc_matrix

given = dict(np.load(sys.argv[1]))
runs = []
for threads in (1, 2):
    start = time.perf_counter()
    x = csc_matrix((np.ones(given["row"].size), (given["row"], given["code"])))
    outcome = adelie.glm.cox(
        start=np.zeros(x.shape[0]), stop=given["time"], status=given["event"], tie_method="breslow"
    )
    path = adelie.grpnet(
        adelie.matrix.sparse(x, n_threads=threads),
        outcome,
        lmda_path=given["lambdas"],
        intercept=False,
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
    )
    runs.append(time.perf_counter() - start)
np.savez(sys.argv[1], seconds=min(runs), coef=path.betas.toarray())
