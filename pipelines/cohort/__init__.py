"""From a source to checked and encoded rows."""
