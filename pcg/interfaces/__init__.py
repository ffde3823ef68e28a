"""The door for programs: `solve`, `cg` and the KSP, and what adapts their users' objects."""
