"""Machine code from a formula: trace it, differentiate it, and emit vector loops for it."""
