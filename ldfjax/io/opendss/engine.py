"""Asking OpenDSS, in a process of its own, what circuit some commands describe."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from ldfjax.errors import InputError
from ldfjax.io.opendss.script import NOT_OPENDSS, Script
from ldfjax.io.printable import printable

Record = dict[str, Any]

PATIENCE = 30.0  # seconds, and more for a long script
_SECONDS_PER_BYTE = 1e-5
_WORKER = Path(__file__).with_name("worker.py")


def ask(script: Script, **request: Any) -> Record:
    """The reply of `worker.answer`."""
    commands = [command.text for command in script.commands]
    if not any(command.startswith('new "circuit.') for command in commands):
        raise InputError('The script has no "New Circuit". Load the master file that names it.')
    text = json.dumps({"commands": commands, **request})
    seconds = PATIENCE + _SECONDS_PER_BYTE * len(text)
    # It finds the packages of this process, but none that lies beside a script in this directory.
    paths = [path for path in sys.path if os.path.isabs(path) and path != os.getcwd()]
    settings = {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-B", _WORKER],
            input=text.encode(),
            capture_output=True,
            timeout=seconds,
            env=os.environ | settings,
            cwd=_WORKER.parent,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"OpenDSS did not finish this script in {seconds:.0f} seconds.") from None
    if b"No module named 'dss" in done.stderr:
        raise InputError("Reading an OpenDSS script needs dss-python: pip install dss-python.")
    if done.returncode or not done.stdout:
        raise InputError(f"OpenDSS crashed on this script, with the exit code {done.returncode}.")
    reply = json.loads(done.stdout)
    if isinstance(reply.get("error"), str):
        reason = "OpenDSS refuses this: " + printable(" ".join(reply["error"].split())[:300])
        if reply["at"] is not None:
            _, where, may_be_quoted = script.commands[reply["at"]]
            reason = f"{where}: {reason if may_be_quoted else NOT_OPENDSS}"
        raise InputError(reason)
    return reply


def numbers(text: str) -> list[float]:
    """An array as OpenDSS prints it.

    >>> numbers("[ 1, 2.5]")
    [1.0, 2.5]
    """
    return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]
