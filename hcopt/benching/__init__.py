"""Methods set against one another, and against proven bounds."""
