"""Score models, their losses, guidance and samplers. Nothing here knows of filtering steps."""
