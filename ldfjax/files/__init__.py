"""What every file of ldfjax has: a format with versions, a lock, and safe publishing."""

from ldfjax.files import formats as formats
from ldfjax.files.publishing import files_in as files_in
from ldfjax.files.publishing import locked as locked
from ldfjax.files.publishing import publish_directory as publish_directory
from ldfjax.files.publishing import publish_file as publish_file
from ldfjax.files.publishing import refuse_to_overwrite as refuse_to_overwrite
