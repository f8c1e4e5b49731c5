"""Which trace and which compiled solve a call may take over from an earlier one."""
