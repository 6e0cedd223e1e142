"""Two threads fight over a lock while a third writes 50 blocks of 1,000 bytes."""
import os
import threading
import time

lock = threading.Lock()


def work():
    for _ in range(10):
        with lock:
            time.sleep(0.01)


threads = [threading.Thread(target=work) for _ in range(2)]
for thread in threads:
    thread.start()
with open("out", "wb", buffering=0) as out:
    for _ in range(50):
        out.write(bytes(1000))
    os.fsync(out.fileno())
for thread in threads:
    thread.join()
print("done")
