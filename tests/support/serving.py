"""Real `blockprot serve` processes, for tests and benchmarks."""

import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

BLOCKPROT = (sys.executable, "-m", "blockprot")


def run(*command, code=0, **options):
    """Runs a program and returns its output, both streams together. `code=None` accepts any failure."""
    done = subprocess.run(
        [str(word) for word in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )
    assert done.returncode != 0 if code is None else done.returncode == code, f"{command}:\n{done.stdout}"
    return done.stdout


def wait_until(condition, what="the condition", seconds=60):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


def unix_uri(socket, export=""):
    return f"nbd+unix:///{quote(export, safe='@')}?socket={quote(str(socket))}"


class Served:
    """A running server: its `process`, its NBD `socket`, and its `log` so far."""

    def __init__(self, process, socket, log_file):
        self.process = process
        self.socket = socket
        self.final_log = None
        self._log_file = log_file

    def uri(self, export=""):
        return unix_uri(self.socket, export)

    @property
    def log(self):
        return self._log_file.read_text() if self.final_log is None else self.final_log

    def wait_for_log(self, pattern):
        """Returns the match."""

        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, f"the server has ended:\n{self.log}"
            return match

        return wait_until(found, f"{pattern!r} in the log")

    def port(self, scheme="nbd"):
        """The port that the server got for `--port 0` or the like, by its URL's scheme."""
        return int(self.wait_for_log(rf"\b{scheme}s?://\S+?:(\d+)(?:/|\s)")[1])

    def peak_memory(self):
        return 1024 * int(
            re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[1]
        )

    def stop(self):
        """Stops it with SIGTERM, and checks that it ended cleanly."""
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(300) == 0 and "Traceback" not in self.log, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def serving(volume, *flags, socket=True, **options):
    """Serves a volume for the length of a `with`. `socket` is a path, True for any, or False for no --socket."""
    folder = Path(tempfile.mkdtemp(prefix="serve-"))  # short, since a socket's path holds only 107 bytes
    path = folder / "nbd.sock" if socket is True else socket or None
    command = [*BLOCKPROT, "serve", volume, *(["--socket", path] if path else []), *flags]
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen([str(word) for word in command], stdout=log, stderr=log, **options)
    served = Served(process, path, folder / "log")
    try:
        served.wait_for_log("Serving ")
        yield served
        if process.poll() is None:
            served.stop()
        assert process.returncode in (0, -signal.SIGKILL), served.log
    finally:
        served.kill()
        served.final_log = served.log
        shutil.rmtree(folder)


@contextmanager
def foreign_server(*command):
    """Runs another NBD server, with SOCKET and PID among its arguments filled in. Yields its URI."""
    with tempfile.TemporaryDirectory() as folder:
        places = {"SOCKET": Path(folder, "s"), "PID": Path(folder, "pid")}
        with subprocess.Popen(
            [places.get(word, word) for word in command], stderr=subprocess.DEVNULL
        ) as process:
            try:
                wait_until(places["PID"].exists, command[0])
                yield unix_uri(places["SOCKET"])
            finally:
                process.kill()
