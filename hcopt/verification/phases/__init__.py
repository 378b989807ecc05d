"""A three-phase plan through OpenDSS itself. Of the study it takes the settings, the script, and the buses' bases."""
