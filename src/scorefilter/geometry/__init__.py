"""Where variables and sensors are, and which of them are neighbours."""
