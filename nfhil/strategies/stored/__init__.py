"""The searches and the tracker of a board that only recalls stored beams."""
