"""From files and tables to columns, with their types and labels."""
