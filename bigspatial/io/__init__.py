"""Files and stores, on a disk or behind a URL."""
