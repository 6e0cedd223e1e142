"""An HTTP server that does some work for each request. It ends with its input."""
import http.server
import json
import sys
import threading

lock, served = threading.Lock(), 0


class Orders(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        global served
        orders = [{"id": number, "price": number * 7919 % 1000} for number in range(100)]
        body = json.dumps(sorted(orders, key=lambda it: it["price"])).encode()
        with lock:
            served += 1
        self.send_response(200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Orders)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(server.server_port, flush=True)
sys.stdin.read()
