"""From the chosen sources to their places and currents."""
