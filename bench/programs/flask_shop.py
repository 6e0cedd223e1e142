"""shop.py's server in Flask, on Gunicorn. A line of input asks for the count of requests."""
import multiprocessing
import socket
import sys
import threading

import flask
import gunicorn.app.base

app, served = flask.Flask(__name__), multiprocessing.Value("q")


@app.get("/")
def orders():
    found = [{"id": number, "price": number * 7919 % 1000} for number in range(100)]
    with served.get_lock():
        served.value += 1
    return flask.jsonify(sorted(found, key=lambda it: it["price"]))


def answer():
    for _ in sys.stdin:
        print(served.value, flush=True)


class Server(gunicorn.app.base.BaseApplication):
    def load_config(self):
        settings = dict(bind=f"fd://{listener.detach()}", workers=2, threads=4, loglevel="error")
        for name, value in settings.items():
            self.cfg.set(name, value)

    def load(self):
        return app


listener = socket.create_server(("127.0.0.1", 0))
listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
print(listener.getsockname()[1], flush=True)
threading.Thread(target=answer, daemon=True).start()
Server().run()
