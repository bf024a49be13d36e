"""From the files that a user names to a blueprint. Nothing here changes the machine."""
