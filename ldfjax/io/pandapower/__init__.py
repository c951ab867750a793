"""pandapower nets and their JSON files. Reading them needs neither pandapower nor pandas."""

from ldfjax.io.pandapower.net import draft_net
from ldfjax.io.pandapower.tables import Net, is_net, is_net_document

__all__ = ["Net", "draft_net", "is_net", "is_net_document"]
