"""The records that each model defines for itself. `packing.resolve` finds the classes."""

from typing import Annotated, Any

Parameters = Annotated[Any, "Parameters"]
Jacobian = Annotated[Any, "Jacobian"]
Transfer = Annotated[Any, "Transfer"]
