"""Files that are whole or absent, and archives that load without running code."""
