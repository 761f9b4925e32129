"""The passes from stated terms to a routed plan, and the operations on a plan's terms."""
