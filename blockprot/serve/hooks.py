"""A scheduled point, with the user's commands around it."""

import os
import signal
import subprocess
from contextlib import suppress

from blockprot.errors import BlockprotError
from blockprot.serve.complaints import log
from blockprot.serve.settings import Settings
from blockprot.volume.volume import Volume


def seal_between_hooks(volume: Volume, settings: Settings) -> None:
    """Seals even if ``before`` fails, since that point is as good as a power cut and better than none.

    ``after`` runs whatever happens, and as soon as the moment is fixed: it may have a file system to thaw.
    """
    variables = {"BLOCKPROT_VOLUME": os.path.abspath(volume.path)}
    troubles = []
    try:
        troubles += _run("--before", settings.before, variables, settings.hook_timeout_s)
        number = volume.mark()
        variables["BLOCKPROT_POINT"] = str(number)
    finally:
        troubles += _run("--after", settings.after, variables, settings.hook_timeout_s)
    # The upload is not waited for, so that a slow repository does not hold up the next point.
    volume.writer.destaging.wait_until(lambda: volume.ledger.state.next_point > number)
    if troubles:
        raise BlockprotError(f"{' and '.join(troubles)}; point {number} was sealed all the same.")
    log.info("Sealed point %d.", number)


def _run(flag: str, command: str | None, variables: dict[str, str], timeout_s: float) -> list[str]:
    """Returns what went wrong."""
    if not command:
        return []
    try:
        process = subprocess.Popen(
            command, shell=True, stdin=subprocess.DEVNULL, env=os.environ | variables, start_new_session=True
        )
        code = process.wait(timeout_s)
    except OSError as error:
        return [f"the {flag} command could not start ({error.strerror})"]
    except subprocess.TimeoutExpired:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)  # One that is stuck on a frozen file system dies only after the thaw.
        return [f"the {flag} command was killed after {timeout_s:g} s"]
    return [f"the {flag} command exited with {code}"] if code else []
