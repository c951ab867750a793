"""The old home of `ldfjax.files`."""

from ldfjax.files import publish_file as atomic_path
from ldfjax.files import refuse_to_overwrite

__all__ = ["atomic_path", "refuse_to_overwrite"]
