"""service.py gil|lock|loop runs for 2 s. service.py serve DELAY PORT_FILE answers HTTP on loopback."""

import asyncio
import os
import socket
import sys
import threading
import time

cache = threading.Lock()


def crunch():
    sum(i * i for i in range(10_000))


def refresh():
    with cache:
        time.sleep(0.2)
    time.sleep(0.001)


def handle():
    with cache:
        pass
    time.sleep(0.001)


def forever(work):
    while True:
        work()


async def stall():
    for _ in range(10):
        time.sleep(0.2)
        await asyncio.sleep(0.01)


def answer(connection, delay):
    while connection.recv(4096):
        time.sleep(delay)
        connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")


def serve(delay, port_file):
    listener = socket.create_server(("127.0.0.1", 0))
    with open(port_file + ".new", "w") as file:
        print(listener.getsockname()[1], file=file)
    os.rename(port_file + ".new", port_file)
    while True:
        threading.Thread(target=answer, args=(listener.accept()[0], float(delay))).start()


mode = sys.argv[1]
if mode == "serve":
    serve(*sys.argv[2:])
elif mode == "loop":
    asyncio.run(stall())
else:
    for work in [crunch] * 3 if mode == "gil" else [refresh] + [handle] * 3:
        threading.Thread(target=forever, args=(work,), daemon=True).start()
    time.sleep(2)
