"""On the path of every process that a test starts: notes and stops any reach beyond loopback."""

import os
import sys
from pathlib import Path

LOOPBACK = ("127.0.0.1", "::1", "localhost", b"127.0.0.1")


def watch(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto"):
        if not isinstance(arguments[1], tuple):
            return
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host not in LOOPBACK:
        with Path(os.environ["BEYOND_LOOPBACK"]).open("a") as notes:
            print(event, repr(host), sys.orig_argv, file=notes)
        raise OSError(f"{event} beyond loopback")


sys.addaudithook(watch)
