"""The types that depend on the branch model. `packing.resolve` finds the classes behind them."""

from typing import Annotated, Any

Model = Any  # a module of `branches`

Bus = Annotated[Any, "Bus"]
Jacobian = Annotated[Any, "Jacobian"]
Transfer = Annotated[Any, "Transfer"]
