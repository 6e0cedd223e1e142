"""shop.py's server in Flask, on Gunicorn."""
import multiprocessing
import socket

import flask
import gunicorn.app.base

app, served = flask.Flask(__name__), multiprocessing.Value("q")


@app.get("/")
def orders():
    found = [{"id": number, "price": number * 7919 % 1000} for number in range(100)]
    with served.get_lock():
        served.value += 1
    return flask.jsonify(sorted(found, key=lambda it: it["price"]))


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
Server().run()
