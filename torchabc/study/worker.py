"""A worker process. It reads shards from standard input, and ends when that is closed."""

import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from typing import Any


def _listen(orders: "queue.Queue[Any]") -> None:
    try:
        while True:
            orders.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)  # the parent is gone, however it died


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent tells us when to stop
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a user's function prints must not get among the replies
    orders: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_listen, args=[orders], daemon=True).start()

    def reply(*message: Any) -> None:
        try:
            replies.write(pickle.dumps(message))
            replies.flush()
        except BrokenPipeError:
            os._exit(0)

    import torch  # only now, so that a parent that dies meanwhile is noticed

    from torchabc.study.folder import Refusal

    try:
        torch.set_num_threads(1)
        job, folder = pickle.loads(orders.get())
        while True:
            reply("ready")
            shard = orders.get()
            job.run(shard, folder, lambda shard, trace: reply("progress", shard, trace))
            reply("finished", shard)
    except (OSError, Refusal, torch.OutOfMemoryError) as error:
        reply("failed", error)
    except Exception:
        reply("failed", f"raised an error:\n{traceback.format_exc()}")
    finally:
        os._exit(1)


if __name__ == "__main__":
    main()
