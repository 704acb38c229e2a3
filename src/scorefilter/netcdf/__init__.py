"""The one way in which a user's netCDF file is opened and decoded, and its units are read."""
