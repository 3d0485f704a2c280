"""McRaise, the Omaha Hi-Lo player of Kocsis and Szepesvári, with fast matches and TD learning."""

from vr_agents.poker.matches import duel
from vr_agents.poker.mcraise import McRaise
from vr_agents.poker.temporal_difference import train_td

__all__ = ["McRaise", "duel", "train_td"]
