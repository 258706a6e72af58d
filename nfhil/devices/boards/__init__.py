"""From codes to bytes on a link, as a firmware profile says."""
