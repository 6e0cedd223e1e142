"""shop.py's server on an event loop. It ends with its input."""
import asyncio
import json
import sys


async def serve(reader, writer):
    while True:
        try:
            await reader.readuntil(b"\r\n\r\n")
        except (asyncio.IncompleteReadError, ConnectionError):
            return writer.close()
        orders = [{"id": number, "price": number * 7919 % 1000} for number in range(100)]
        body = json.dumps(sorted(orders, key=lambda it: it["price"])).encode()
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))
        await writer.drain()


async def main():
    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.to_thread(sys.stdin.read)


asyncio.run(main())
