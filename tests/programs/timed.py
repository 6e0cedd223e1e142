"""timed.py gil|lock: contends until its input ends, and prints the seconds for which it waited."""

import sys
import threading
import time

guard, waits, is_over = threading.Lock(), [], False


def crunch():
    began, ran = time.monotonic(), time.thread_time()
    while not is_over: sum(range(2000))  # site: crunch
    with open("/proc/thread-self/schedstat") as file:
        queued = int(file.read().split()[1]) / 1e9
    waits.append(time.monotonic() - began - (time.thread_time() - ran) - queued)


def refresh():
    while not is_over:
        with guard:
            time.sleep(0.05)  # site: hold
        time.sleep(0.002)


class Handler:
    def __call__(self):
        while not is_over:
            began = time.monotonic()
            with guard:  # site: take
                waits.append(time.monotonic() - began)
            time.sleep(0.001)  # site: one sleep
            time.sleep(0.001)  # site: another sleep


def step():
    print(round(sum(waits) * 1e6), flush=True)
    sys.stdin.readline()


step()
work = [crunch] * 3 if sys.argv[1] == "gil" else [refresh, Handler(), Handler()]
threads = [threading.Thread(target=it, name=f"a name too long for the kernel {at}") for at, it in enumerate(work)]
for thread in threads:
    thread.start()
time.sleep(1)
is_over = True
for thread in threads:
    thread.join()
step()
