"""From a spec and its data to a certified fit: the steps, the searches and the selection of params."""
