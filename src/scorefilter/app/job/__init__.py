"""One job, from its config to the files in its folder."""
