"""shop.py's server on an event loop. A line of input asks for the count of requests."""
import asyncio
import json
import sys

served = 0


async def serve(reader, writer):
    global served
    while True:
        try:
            await reader.readuntil(b"\r\n\r\n")
        except (asyncio.IncompleteReadError, ConnectionError):
            return writer.close()
        orders = [{"id": number, "price": number * 7919 % 1000} for number in range(100)]
        body = json.dumps(sorted(orders, key=lambda it: it["price"])).encode()
        served += 1
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))
        await writer.drain()


async def main():
    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    print(server.sockets[0].getsockname()[1], flush=True)
    while await asyncio.to_thread(sys.stdin.readline):
        print(served, flush=True)


asyncio.run(main())
