"""What a selector knows, and how it asks for more, under each kind of feedback."""
