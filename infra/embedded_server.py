"""Prefect's embedded server as a process that cannot outlive its parent: `python -m infra.embedded_server`.

It prints its port at once and then gets ready, while the parent goes on with its own imports.
"""

import gc
import os
import socket
import sys
import threading


def _exit_with_parent() -> None:
    """The pipe closes when the parent ends, even by `kill -9`. SQLite's journal makes an abrupt end safe."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def main() -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    gc.disable()  # start-up makes millions of objects that all stay
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=True)
    gc.freeze()
    gc.enable()
    uvicorn.Server(uvicorn.Config(app, log_level="warning", lifespan="on")).run([listener])


if __name__ == "__main__":
    main()
