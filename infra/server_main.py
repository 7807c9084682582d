"""A Prefect server as a process that cannot outlive its parent: `python -m infra.server_main HOST PORT [ui]`.

It prints its port at once and then loads, while the parent goes on with its own imports. It opens its database
and serves once the parent writes a line.
"""

import os
import socket
import sys
import threading

from infra.memory import importing


def _follow_parent(wanted: threading.Event) -> None:
    """The pipe closes when the parent ends, even by `kill -9`. SQLite's journal makes an abrupt end safe."""
    while os.read(sys.stdin.fileno(), 1):
        wanted.set()
    os._exit(0)


def main() -> None:
    host, port, *with_ui = sys.argv[1:]
    try:
        listener = socket.create_server((host, int(port)), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        print(os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror, flush=True)
        return
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    wanted = threading.Event()
    threading.Thread(target=_follow_parent, args=[wanted], daemon=True).start()

    with importing():
        import uvicorn
        from prefect.server.api.server import create_app

        app = create_app(ephemeral=not with_ui)
    wanted.wait()
    uvicorn.Server(uvicorn.Config(app, log_level="warning", lifespan="on")).run([listener])


if __name__ == "__main__":
    main()
