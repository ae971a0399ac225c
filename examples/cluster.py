"""Fit on a running cluster. In three shells:

dask scheduler --host 127.0.0.1
dask worker tcp://127.0.0.1:8786 --host 127.0.0.1 --nworkers 2 --nthreads 1
python examples/cluster.py tcp://127.0.0.1:8786
"""

import argparse

from distributed import Client

from dfwlearn import TraceNormMultinomialClassifier
from dfwlearn.datasets import make_low_rank_classification

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fit a classifier on a running Dask cluster.")
    parser.add_argument("scheduler", help="the scheduler's address")
    with Client(parser.parse_args().scheduler) as client:
        # Each chunk is generated on a worker, and stays there.
        X, y = make_low_rank_classification(50_000, 50, 20, chunks=5000, random_state=0)
        model = TraceNormMultinomialClassifier(mu=20, random_state=0).fit(X[:40_000], y[:40_000])
        history = model.history_
        print(f"{len(client.nthreads())} workers found rank {model.rank_}", end=" ")
        print(f"in {history['rounds'][-1]} rounds, sending {history['floats_sent'][-1]:,} floats.")
        print(f"Test accuracy: {model.score(X[40_000:], y[40_000:]):.1%}")
