"""The `bestqos` command. Each module holds one command or group and imports its heavy parts when run."""
