"""When a run ends: its limits and its rules."""
