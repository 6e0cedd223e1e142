"""Two threads of callbacks.c wait for the GIL, and then sleep 30 times at each of their two lines."""

import ctypes
import sys
import time


def contend(call):
    end = time.monotonic() + (0.2 if call == 0 else 0)
    while time.monotonic() < end: pass


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def one(call):
    contend(call)
    if call % 2: time.sleep(0.004)  # site: one_odd
    else: time.sleep(0.004)  # site: one_even


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def other(call):
    contend(call)
    if call % 2: time.sleep(0.003)  # site: other_odd
    else: time.sleep(0.003)  # site: other_even


ctypes.CDLL(sys.argv[1]).repeat_in_threads(one, other)
