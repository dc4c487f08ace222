"""What a fit is, and what can be made from one."""
