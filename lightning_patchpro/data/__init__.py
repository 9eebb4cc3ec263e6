"""The user's files and data sets, as rows."""
