"""Survey estimates and what goes with them: reading, validation and storage."""
