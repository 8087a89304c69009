"""What a committee's value is, under each kind of feedback."""
