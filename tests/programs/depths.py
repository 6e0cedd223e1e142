"""Threads that have waited for the GIL sleep in turn at three lines, 90 times at each."""

import threading
import time


def deep():
    time.sleep(0.004)  # site: deep
    # The frame is left without a return.
    raise EOFError


def work():
    end = time.monotonic() + 0.2
    while time.monotonic() < end: pass
    for _ in range(30):
        time.sleep(0.004)  # site: shallow
        try: deep()
        except EOFError: pass
        time.sleep(0.004)  # site: beside


threads = [threading.Thread(target=work) for _ in range(3)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
