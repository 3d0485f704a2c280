"""An action's value: the backup of returns, their moments, and the control variate's coefficient."""
