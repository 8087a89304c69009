"""`esel init`: a first config, guessed from a task file or a log."""
