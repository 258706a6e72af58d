"""`nfhil watch`: a page that follows the journal of a run. It only ever reads."""
