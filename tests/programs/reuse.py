"""Runs code that differs only in its file, each time at the address of the last. Prints how often it was."""
import sys
import time

BODY = compile("for _ in range(5): sleep(0.03)", "", "exec")
FILES = ["/usr/lib/python3.0/first.py", "second.py", "third.py"]

print(0, flush=True)
for _ in sys.stdin:
    addresses = []
    for file in FILES:
        code = BODY.replace(co_filename=file)
        addresses.append(id(code))
        exec(code, {"sleep": time.sleep})  # site: import
        del code
    print(addresses.count(addresses[0]), flush=True)
