"""What every file of ldfjax has: a format with versions, a lock, and all-or-nothing publishing."""

from ldfjax.files import formats
from ldfjax.files.publishing import locked, publish_directory, publish_file, refuse_to_overwrite

__all__ = ["formats", "locked", "publish_directory", "publish_file", "refuse_to_overwrite"]
