"""Its threads wait for the GIL seldom and long at one line, and then often and briefly at another,
for longer in all. It prints how often the kernel saw them sleep, and their nanoseconds on a CPU and
in the run queue."""

import hashlib
import resource
import threading
import time

counts, block = [], bytes(32768)


def work():
    end = time.monotonic() + 0.3
    while time.monotonic() < end: sum(range(2000))
    end = time.monotonic() + 3
    # Hashing a large block gives up the GIL.
    while time.monotonic() < end: hashlib.sha256(block), sum(range(3000))  # site: often
    with open("/proc/thread-self/schedstat") as file: times = file.read().split()[:2]
    counts.append([resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw, *map(int, times)])


threads = [threading.Thread(target=work, name=f"worker {at}") for at in range(5)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
print(*map(sum, zip(*counts)))
