"""The meaning of a spec: values, scopes and the running of its statements."""
