"""What a step on shortlists costs as the classes grow in number, beside a step on them all."""

from functools import partial

import numpy as np
from timing import best_time, row

from dfwlearn.kernels import passes, shortlist
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.fused import INSTRUCTION_SETS
from dfwlearn.kernels.losses.likelihoods import Softmax
from dfwlearn.kernels.matrix import Centre, tiles
from dfwlearn.objectives.affine import Affine
from dfwlearn.objectives.listed import rivals_of_one_label

N, D, RANK = 200_000, 256, 64


def short_step(chunk, at, draw, correction):
    shortlist.evaluate_kept(chunk, at, np.float32, draw)
    correction.evaluate(at)


def main():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N, D), np.float32)
    row("classes", "on a list", "short step (s)", "full pass (s)")
    for m in 1_000, 10_000:
        P, Q = (rng.standard_normal((side, RANK), np.float32) for side in (D, m))
        at = Point(P / D**0.5, Q / 2, np.zeros(m))
        y = np.concatenate([(X[rows] @ at.P @ at.Q.T).argmax(axis=1) for rows in tiles(N, 4096)])
        chunk = Chunk(X, y, None, Softmax(), m, Centre(None, np.zeros(D)))
        chunk.instructions = INSTRUCTION_SETS[0]
        draw = shortlist.Draw(0, rivals_of_one_label(N, m))
        correction = Affine(*shortlist.anchor(chunk, at, np.float32, draw)[0][1:])
        short = best_time(partial(short_step, chunk, at, draw, correction), 5, [1])[0]
        full = best_time(partial(passes.evaluate, chunk, at, np.float32), 1, [1])[0]
        row(m, chunk.cache["lists"][1].y.nnz / N, short, full)


if __name__ == "__main__":
    main()
