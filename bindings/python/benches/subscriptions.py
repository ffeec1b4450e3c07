"""Times a subscription beside honker's queue, in turns.

Use a release build, and `pip install honker`.
Both have a WAL file with `synchronous = normal`. Each figure is the median time for one notice.
"""

import statistics
import tempfile
import time
from pathlib import Path

import honker

import ariel

ROUNDS = 9
NOTICES = 1000
BATCH = 100


class Ariel:
    def __init__(self, path):
        self.db = ariel.connect(path, isolation_level=None)
        self.db.executescript("""
            pragma journal_mode = wal; pragma synchronous = normal;
            create table member(n);
            create rule greet after insert on member begin notify welcome (n = new.n); end;
            create subscription mail;
        """)

    def store(self, n):
        self.db.execute("insert into member values (?)", [n])

    def take(self, count):
        ids = [row[0] for row in self.db.execute("receive from mail limit ?", [count])]
        return self.db.execute(f"acknowledge mail ({','.join('?' * count)})", ids).rowcount


class Honker:
    def __init__(self, path):
        self.db = honker.open(str(path))
        self.queue = self.db.queue("mail")

    def store(self, n):
        self.queue.enqueue({"n": n})

    def take(self, count):
        jobs = self.queue.claim_batch("worker", count)
        return self.queue.ack_batch([job.id for job in jobs], "worker")


def microseconds(work):
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) * 1e6 / NOTICES


def one_round(side):
    def store():
        for n in range(NOTICES):
            side.store(n)

    def take(count):
        assert sum(side.take(count) for _ in range(NOTICES // count)) == NOTICES

    times = [microseconds(store), microseconds(lambda: take(1))]
    store()
    return [*times, microseconds(lambda: take(BATCH))]


with tempfile.TemporaryDirectory() as folder:
    sides = [Ariel(Path(folder, "ariel.db")), Honker(Path(folder, "honker.db"))]
    rounds = [[one_round(side) for side in sides] for _ in range(ROUNDS)]

print("| Work | Ariel | honker | Speed |\n|---|--:|--:|--:|")
for index, work in enumerate(["store", "receive and acknowledge", f"the same, {BATCH} at once"]):
    ours, theirs = (statistics.median(times[side][index] for times in rounds) for side in (0, 1))
    print(f"| {work} | {ours:.1f} µs | {theirs:.1f} µs | {theirs / ours:.2f} |")
