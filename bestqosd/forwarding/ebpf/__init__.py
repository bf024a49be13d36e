"""The backend that switches labels with the tc programs of dataplane/switch.c."""
