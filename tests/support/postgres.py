"""A real PostgreSQL, started by root as an unprivileged user, and listening only on a Unix socket."""

import pwd
import re
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.serving import run, wait_until

_USER = "nobody"


def program(name):
    """Debian keeps most of them off the PATH."""
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), key=lambda path: float(path.parts[-3]))
    return str(found[-1]) if found else name


def need_postgres(need):
    need(*map(program, ("initdb", "postgres", "pg_isready", "psql", "pgbench", "pg_amcheck")), root=True)


def _unprivileged():
    user = pwd.getpwnam(_USER)
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": [], "cwd": "/"}


class Postgres:
    def __init__(self, process, sockets):
        self.process = process
        self.connection = ["-h", str(sockets), "-U", "postgres"]

    def sql(self, query):
        return run(program("psql"), *self.connection, "-XAtq", "-v", "ON_ERROR_STOP=1", "-c", query).strip()

    def pgbench(self, *flags):
        return run(program("pgbench"), *self.connection, *flags, "postgres")

    def throughput(self, *flags):
        """Transactions a second, from one run of pgbench."""
        return float(re.search(r"tps = ([\d.]+)", self.pgbench("-n", *flags))[1])

    @contextmanager
    def under_load(self, *flags):
        """Runs pgbench for the length of a `with`."""
        command = [program("pgbench"), *self.connection, "-n", "-T", "1000000", *map(str, flags), "postgres"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            yield process
        finally:
            process.kill()
            process.wait()

    def transactions(self):
        return int(self.sql("select count(*) from pgbench_history"))

    def check(self):
        """Passes pg_amcheck, and pgbench's books balance, which they would not after half a transaction."""
        run(program("pg_amcheck"), *self.connection, "--install-missing", "--heapallindexed", "postgres")
        columns = {"accounts": "abalance", "tellers": "tbalance", "branches": "bbalance", "history": "delta"}
        sums = [self.sql(f"select coalesce(sum({c}), 0) from pgbench_{t}") for t, c in columns.items()]
        assert len(set(sums)) == 1, sums


@contextmanager
def postgres(folder, *, fresh=False, **settings):
    """Runs the cluster in `folder`/pg, after any crash recovery. `fresh` makes it first."""
    data = folder / "pg"
    with tempfile.TemporaryDirectory(prefix="pg-") as sockets:
        shutil.chown(sockets, _USER)
        if fresh:
            data.mkdir()
            shutil.chown(data, _USER)
            flags = "--auth=trust", "--username=postgres", "--locale=C", "--data-checksums", "--no-sync"
            run(program("initdb"), *flags, data, **_unprivileged())
            run("sync", "--file-system", data)
        (data / "postmaster.pid").unlink(missing_ok=True)  # A copy names the original, which may still run.
        settings = {"listen_addresses": "", "recovery_init_sync_method": "syncfs", **settings}
        command = [
            program("postgres"),
            "-D",
            data,
            "-k",
            sockets,
            *(f"--{k}={v}" for k, v in settings.items()),
        ]
        log = Path(sockets, "log")
        with log.open("wb") as output:
            process = subprocess.Popen(command, stdout=output, stderr=output, **_unprivileged())
        server = Postgres(process, sockets)

        def ready():
            assert process.poll() is None, log.read_text()
            return not subprocess.run([program("pg_isready"), "-q", *server.connection]).returncode

        try:
            wait_until(ready, "PostgreSQL", seconds=120)
            yield server
        except BaseException:
            process.send_signal(signal.SIGQUIT)  # with no checkpoint, since its disk may be gone
            raise
        finally:
            process.send_signal(signal.SIGINT)
            process.wait(300)
