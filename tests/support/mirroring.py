"""Real `blockprot standby` processes, and a proxy that mistreats the link to them."""

import select
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

from tests.support.serving import BLOCKPROT, Served


@contextmanager
def standing_by(volume, *flags, port=0):
    """Yields a `Served` whose `listening` is the port."""
    log_file = volume.with_name(f"{volume.name}.standby.log")
    command = [*BLOCKPROT, "standby", volume, "--listen", f"127.0.0.1:{port}", *flags]
    with log_file.open("wb") as log:
        standby = Served(
            subprocess.Popen([str(word) for word in command], stdout=log, stderr=log), None, log_file
        )
    try:
        standby.listening = int(standby.wait_for_log(r"Standing by for .* at \S+:(\d+)")[1])
        yield standby
        if standby.process.poll() is None:
            standby.stop()
        assert "Traceback" not in standby.log, standby.log
    finally:
        standby.kill()


class Proxy:
    """Forwards loopback connections to the port `target`. Set its attributes at any time."""

    def __init__(self, target):
        self.target = target
        self.delay_s = 0.0
        self.bytes_per_second = None
        self.silent = False
        """Swallows everything, as a dead router would. The connections that lose bytes never recover."""
        self.refusing = False
        self.corrupt_next = False
        self.forwarded = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = []
        self._threads = [threading.Thread(target=self._accept, daemon=True)]
        self._threads[0].start()

    def cut(self):
        for connection in list(self._sockets):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def heal(self):
        self.delay_s, self.bytes_per_second, self.silent, self.refusing = 0.0, None, False, False

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._threads[0].join()
        self.cut()
        for thread in self._threads:
            thread.join()
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                self._sockets.append(near)
                self._threads.append(threading.Thread(target=self._carry, args=(near,), daemon=True))
                self._threads[-1].start()

    def _carry(self, near):
        with near, socket.socket() as far, suppress(OSError):
            if self.refusing:
                return
            far.connect(("127.0.0.1", self.target))
            self._sockets.append(far)
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            broken = False
            while True:
                for source in select.select([near, far], [], [])[0]:
                    if not (data := source.recv(1 << 16)):
                        return
                    if broken := broken or self.silent:
                        continue
                    if self.corrupt_next and len(data) > 200:
                        data, self.corrupt_next = data[:-1] + bytes([data[-1] ^ 1]), False
                    time.sleep(self.delay_s + len(data) / (self.bytes_per_second or float("inf")))
                    (far if source is near else near).sendall(data)
                    self.forwarded += len(data)
