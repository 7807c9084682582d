"""A Prefect server as a process that cannot outlive its parent: `python -m infra.server_main HOST PORT [ui]`.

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
    host, port, *with_ui = sys.argv[1:]
    try:
        listener = socket.create_server((host, int(port)), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        print(os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror, flush=True)
        return
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    gc.disable()  # start-up makes millions of objects that all stay
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not with_ui)
    gc.freeze()
    gc.enable()
    uvicorn.Server(uvicorn.Config(app, log_level="warning", lifespan="on")).run([listener])


if __name__ == "__main__":
    main()
