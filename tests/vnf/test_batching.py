import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from controller.vnf.batching import Batcher


def test_items_that_arrive_during_a_batch_share_the_next_one_and_its_error():
    batches, gate = queue.Queue(), threading.Event()

    def action(items):
        batches.put(sorted(items))
        assert gate.wait(30)
        if 2 in items:
            raise OSError("refused")

    batcher = Batcher(action)
    with ThreadPoolExecutor(4) as pool:
        first = pool.submit(batcher.run, 0)
        assert batches.get(timeout=30) == [0]
        later = [pool.submit(batcher.run, item) for item in (1, 2, 3)]
        deadline = time.monotonic() + 30
        while len(batcher._items) < 3 and time.monotonic() < deadline:
            time.sleep(0.001)
        gate.set()
    assert first.exception() is None
    assert [str(each.exception()) for each in later] == 3 * ["refused"]
    assert batches.get_nowait() == [1, 2, 3]
    batcher.run(4)
    assert batches.get_nowait() == [4]
