"""Three-phase feeders and their load shapes, from OpenDSS scripts."""

import os
from pathlib import Path

SUBURB = "suburb"  # the stock feeder


def script_path(source: object) -> Path | None:
    """The script that a path or a stock name stands for, if it stands for one."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(os.path.expanduser(source))
    if os.fspath(source) == SUBURB and not path.is_file():
        return Path(__file__).with_name(f"{SUBURB}.dss")
    return path if path.suffix.lower() == ".dss" else None
