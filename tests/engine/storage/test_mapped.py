"""Pieces that a worker has no room for are written once, and leave no file behind."""

import asyncio
import errno
import gc
import os
import pickle

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from clusters import eventually, local_cluster
from dask.sizeof import sizeof
from distributed import Client
from distributed.protocol import deserialize, serialize
from distributed.spill import SpillBuffer
from numpy.testing import assert_allclose, assert_array_equal

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn.engine.base import Block, Call
from dfwlearn.engine.storage import mapped

pytestmark = pytest.mark.skipif(not mapped._IS_POSSIBLE, reason="files cannot be mapped here")
PIECE = np.asfortranarray(np.random.default_rng(0).standard_normal((5000, 60)))


def open_files(folder):
    links = (f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd"))
    return [link for link in links if os.path.realpath(link).startswith(f"{folder}/#")]


def test_a_piece_reads_back_by_rows_and_takes_no_memory(tmp_path):
    first, second = (
        mapped.to_file(piece, str(tmp_path), tmp_path.name) for piece in (PIECE, -PIECE[:7, 0])
    )
    assert_array_equal(first, PIECE)
    assert_array_equal(second, -PIECE[:7, 0])
    assert first.flags.c_contiguous
    assert sizeof(first) == sizeof(first[10:20]) == 0 < sizeof(first[[1, 2]])
    block = Block(0, first[10:], None)
    assert block.run(Call(lambda X, _: (type(X), X[0, 0])), None) == (np.ndarray, PIECE[10, 0])
    assert sizeof(block) < 1000
    assert_array_equal(pickle.loads(pickle.dumps(block)).inputs[0], PIECE[10:])


@pytest.mark.skipif(not psutil.LINUX, reason="it reads /proc")
def test_the_file_has_no_name_and_goes_with_its_last_piece(tmp_path):
    piece = mapped.to_file(PIECE, str(tmp_path), tmp_path.name)[5:]
    assert open_files(tmp_path)
    assert not list(tmp_path.iterdir())
    del piece
    gc.collect()
    assert not open_files(tmp_path)


def test_the_block_that_came_next_last_time_is_read_ahead(tmp_path, monkeypatch):
    blocks = [Block(0, mapped.to_file(PIECE, str(tmp_path), tmp_path.name)) for _ in range(3)]
    starts, asked = [block._pages[0][1] for block in blocks], []
    monkeypatch.setattr(mapped, "_read_ahead", lambda file, start, length: asked.append(start))
    for index in (2, 0, 1, 2):
        blocks[index].scan(Call(lambda *_: None))
    assert asked[-2:] == [starts[2], starts[0]]


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(OSError, match=r"No space left.*larger disk"):
        mapped.to_file(PIECE, str(tmp_path), tmp_path.name)


@pytest.mark.cluster
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_workers_without_room_write_each_piece_once_and_give_the_same_model(form):
    X = da.random.default_rng(0).standard_normal((20_000, 60), chunks=(10_000, 60))
    rows = X.compute()
    y = rows[:, :3].argmax(axis=1)
    options = {"mu": 3, "tol": 1e-8, "random_state": 0}
    expected, seen = Classifier(**options).fit(rows, y), []

    def leave_no_room():
        mapped._RESIDENT_SHARE = 0

    size = rows.nbytes

    def written(dask_worker):
        while dask_worker.data.fast:  # as a worker does near its limit
            dask_worker.data.evict()
        gc.collect()
        assert dask_worker.data.spilled_total.disk < size / 10
        return mapped._written()

    with local_cluster(memory_limit="2GB") as cluster, Client(cluster) as client:
        client.run(leave_no_room)
        model = Classifier(callback=lambda _: seen.append(client.run(written)), **options)
        with dask.config.set({"dfwlearn.task-limit": 0}):
            model.fit(X.map_blocks(form), y)
        assert eventually(lambda: not any(client.run(written).values()))
    assert sum(seen[0].values()) >= rows.nbytes
    assert len(seen) > 1
    assert seen[-1] == seen[0]
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)


def test_a_sparse_piece_is_sent_with_its_content(tmp_path):
    whole = sp.random(2000, 50, 0.5, "csr", random_state=0)
    piece = whole.copy()
    piece.data = mapped.to_file(whole.data, str(tmp_path), "sent")
    message = serialize(piece, context={"sender": {}, "recipient": {}})
    del piece  # and its file, as in another process
    assert (deserialize(*message) != whole).nnz == 0


@pytest.mark.skipif(not psutil.LINUX, reason="it reads /proc")
def test_a_spilled_piece_holds_its_file_until_dask_drops_the_key(tmp_path):
    async def spill_and_drop():
        store = SpillBuffer(str(tmp_path / "spilled"), target=10**9)
        store["block"] = Block(0, mapped.to_file(PIECE, str(tmp_path), tmp_path.name))
        store.evict()
        await asyncio.sleep(0.7)
        gc.collect()
        assert 0 < store.spilled_total.disk < PIECE.nbytes / 100
        assert_array_equal(store["block"].inputs[0], PIECE)
        store.evict()
        del store["block"]  # as when the client dies
        await asyncio.sleep(0.7)

    asyncio.run(spill_and_drop())
    gc.collect()
    assert not open_files(tmp_path)


def test_the_files_are_few_and_at_most_twice_as_large_as_their_rows(tmp_path):
    pieces = [mapped.to_file(PIECE[:512], str(tmp_path), tmp_path.name) for _ in range(33)]
    files = {id(piece.pages[0]): piece.pages[0] for piece in pieces}.values()
    assert len(files) == 7
    assert sum(map(len, files)) <= 2 * sum(piece.nbytes for piece in pieces)


@pytest.fixture(scope="module")
def worker_without_room():
    def leave_no_room():
        mapped._RESIDENT_SHARE = 0

    with local_cluster(n_workers=1, memory_limit="2GB") as cluster, Client(cluster) as client:
        client.run(leave_no_room)
        yield client


def bytes_written_by_a_fit(client, height):
    X = da.random.default_rng(0).standard_normal((40_000, 40), chunks=(height, 40))
    seen = []

    def look(dask_worker):
        return mapped._written(), dask_worker.data.fast.total_weight

    assert eventually(
        lambda: not any(client.run(lambda: (gc.collect(), mapped._written())[1]).values())
    )
    model = Classifier(
        3, tol=0, max_iter=1, callback=lambda _: seen.extend(client.run(look).values())
    )
    model.fit(X, X[:, :3].argmax(axis=1))
    return np.divide(seen[-1], X.nbytes)


@pytest.mark.cluster
@pytest.mark.parametrize("height", [1000, 10_000, 20_000])
@pytest.mark.slow
def test_chunks_of_any_size_are_written_once_and_stay_there(worker_without_room, height):
    on_disk, in_memory = bytes_written_by_a_fit(worker_without_room, height)
    assert 0.9 < on_disk < 1.1
    assert in_memory < 0.2


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("settings", "share"),
    [
        ({"memory_target_fraction": False, "memory_spill_fraction": False}, 0),
        ({"max_spill": 7 * 10**6}, 0.5),
    ],
)
def test_the_workers_settings_for_spilling_hold(worker_without_room, settings, share):
    def swap(values, dask_worker):
        before = {name: getattr(dask_worker.memory_manager, name) for name in values}
        vars(dask_worker.memory_manager).update(values)
        return before

    (before,) = worker_without_room.run(swap, settings).values()
    try:
        on_disk, _ = bytes_written_by_a_fit(worker_without_room, 20_000)
    finally:
        worker_without_room.run(swap, before)
    assert on_disk == pytest.approx(share, abs=0.01)


@pytest.mark.cluster
def test_a_disk_that_is_full_when_a_block_arrives_fails_the_task_that_reads_it(
    worker_without_room, tmp_path
):
    message = pickle.dumps(Block(0, mapped.to_file(PIECE, str(tmp_path), tmp_path.name)))

    def receive():
        def full(*_):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        real, os.pwrite = os.pwrite, full
        try:
            return pickle.loads(message)  # an error here would make Dask ask again for ever
        finally:
            os.pwrite = real

    block = worker_without_room.submit(receive)
    with pytest.raises(OSError, match=r"No space left.*larger disk"):
        worker_without_room.submit(Block.scan, block, Call(len)).result()
    assert block.status == "finished"
