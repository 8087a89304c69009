"""Makes a `Result` of what a selection has found."""
