"""Puts anything with `act` behind another library's interface. It imports no agent."""
