"""Internal: where channels lie, such as in a volume or nowhere."""
