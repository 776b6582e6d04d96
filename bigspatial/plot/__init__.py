"""Pictures of data and maps."""
