"""Small dense algebra, several matrices at a time."""
