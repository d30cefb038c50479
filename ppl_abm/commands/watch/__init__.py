"""`watch`: serve a page that follows a run as it is written."""
